"""A link on which a server reports the keys that change, by Redis' client tracking."""

from collections.abc import Callable, Iterable, Sequence

from core.protocol.resp import decode, pack
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.link import Link


def start_tracking(
    link: Link,
    on_change: Callable[[list[bytes] | None], None],
    on_loss: Callable[[str], None],
    prefixes: Sequence[bytes] = (),
    noloop: bool = False,
) -> Future[bytes]:
    """The link must speak RESP3. Returns the server's answer, which may be a refusal.

    With `prefixes`, every change under them is reported. Without, the next change of each key
    that this link has read. `on_change` gets None after a flush, when any key may have changed,
    and `on_loss` gets the server's address. With `noloop`, this link's own writes are left out.
    """
    link.on_push = lambda message: on_change(decode(message)[1])
    link.ended.callbacks.append(lambda: on_loss(link.address))
    options = [word for prefix in prefixes for word in (b"PREFIX", prefix)]
    modes = [b"BCAST"] * bool(prefixes) + [b"NOLOOP"] * noloop
    return link.ask(pack("CLIENT", "TRACKING", "ON", *modes, *options))


def without_overlaps(prefixes: Iterable[bytes]) -> tuple[bytes, ...]:
    """Servers refuse prefixes that overlap."""
    given = sorted(prefixes)
    return tuple(each for at, each in enumerate(given) if not each.startswith(tuple(given[:at])))
