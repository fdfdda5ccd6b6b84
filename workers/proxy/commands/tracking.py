"""CLIENT TRACKING and its kin, and how the commands of a client that tracks are run."""

from contextlib import suppress
from itertools import combinations
from typing import Any

from core.cluster.slots import is_reserved
from core.commands.command import How, Route
from core.commands.keys import keyword
from core.messages.topics import Topic
from core.protocol.resp import OK, ReplyError, array, checked, encode, integer, pack, text
from core.settings.users import User
from workers.proxy.clients.client import Client
from workers.proxy.clients.large_traffic import RISKY_REQUEST
from workers.proxy.clients.session import Tracking
from workers.proxy.clients.trackers import Tracker
from workers.proxy.commands.clients import any_worker
from workers.proxy.commands.connection import is_on
from workers.proxy.commands.keyed import ask_for_keys
from workers.proxy.commands.no_touch import run_in_task, run_untouched
from workers.proxy.commands.scripting import study_script
from workers.proxy.context import WorkerContext
from workers.proxy.execution.call import Call, Outcome, handler_for, handles
from workers.proxy.execution.claims import claim_for

_MAX_PREFIXES = 256
_FLAGS = (b"bcast", b"optin", b"optout", b"noloop")
_SWITCH = (
    "before disabling tracking for this client, and then re-enabling it with a different mode."
)
# Their writes are answered alike in RESP2 and RESP3, but for a null.
_ALIKE_IN_RESP2 = ("string", "hash", "generic")


def answer_for_redirects(worker: WorkerContext) -> None:
    async def find_redirect(detail: Any) -> bool:
        number, limited_user = detail
        for client in worker.process.clients:
            session = client.session
            if session.id == number and _limited_name(session.user) == limited_user:
                worker.redirects.add_target(client)
                return True
        return False

    worker.process.topics |= {
        Topic.FIND_REDIRECT: find_redirect,
        Topic.INVALIDATE: worker.redirects.receive,
    }


@handles("client|tracking")
async def client_tracking(call: Call) -> bytes:
    options, earlier = await _read_options(call), call.session.tracking
    if not is_on(call.args[2]):
        call.worker.trackers.stop(call.client)
    elif not call.client.closed:
        _check_modes(options, earlier)
        _add_prefixes(options, earlier.prefixes if earlier else [])
        tracker = call.worker.trackers.start(call.client, options)
        tracker.is_starting = earlier is None
        await tracker.audience.feed.until_tried()
        tracker.is_starting = False
        if call.is_queued:  # the transaction's reads have run already
            tracker.invalidate_after_reply()
    call.client.adopt_session()
    return OK


@handles("client|caching")
def client_caching(call: Call) -> bytes:
    options, word = call.session.tracking, keyword(call.args[2])
    if options is None:
        raise ReplyError(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN"
            " or OPTOUT mode enabled"
        )
    if word not in (b"yes", b"no"):
        raise ReplyError("ERR syntax error")
    if not (options.optin if word == b"yes" else options.optout):
        raise ReplyError(
            f"ERR CLIENT CACHING {text(word).upper()} is only valid when tracking is enabled in"
            f" {'OPTIN' if word == b'yes' else 'OPTOUT'} mode."
        )
    options.caching = True
    return OK


@handles("client|getredir")
def client_getredir(call: Call) -> bytes:
    return call.encode(call.session.tracking.redirect if call.session.tracking else -1)


@handles("client|trackinginfo")
def client_trackinginfo(call: Call) -> bytes:
    options = call.session.tracking or Tracking(redirect=-1)
    states = {
        "on" if call.session.tracking else "off": True,
        "bcast": options.bcast,
        "optin": options.optin,
        "caching-yes": options.optin and options.caching,
        "optout": options.optout,
        "caching-no": options.optout and options.caching,
        "noloop": options.noloop,
        "broken_redirect": options.is_redirect_broken,
    }
    flags = [name for name, is_set in states.items() if is_set]
    fields = ["flags", flags, "redirect", options.redirect, "prefixes", options.prefixes]
    parts = [encode(field) for field in fields]
    if call.session.protocol == 2:
        return array(parts)
    parts[1] = b"~" + parts[1][1:]
    return b"%3\r\n" + b"".join(parts)


def expire_caching(client: Client) -> None:
    """Before each command. CLIENT CACHING lasts for one, or for one transaction."""
    options = client.session.tracking
    if options is not None and client.session.transaction is None:
        follows_client = client.pipeline.last_command.startswith("client|")
        options.caching &= follows_client or options.repeats_command
        options.repeats_command = False


def run_tracked(call: Call, tracker: Tracker) -> Outcome:
    """A command runs alone if the client may cache its reply, or has cached what it writes."""
    calls = _with_queued(call)
    reads = [each for each in calls if _reads(each)] if _wants_reads(tracker, calls) else []
    keys = (key for each in calls if each.command.is_write for key in each.key_names())
    written = list(filter(tracker.may_have_cached, keys))
    if reads or written or (tracker.options.noloop and _suits_feed(call)):
        return _run_holding(call, tracker, reads, written)
    return run_untouched(call) if call.session.no_touch else handler_for(call.command)(call)


async def _run_holding(
    call: Call, tracker: Tracker, reads: list[Call], written: list[bytes]
) -> bytes:
    for each in reads:
        await _find_hidden_keys(each)
        if each.command.runs_script and each.script is None and not tracker.options.bcast:
            tracker.invalidate_after_reply()  # with no guard, nothing tells which keys it reads
    keys = [key for each in reads for key in each.key_names() if not is_reserved(key)]
    tracker.hold([*keys, *written], call.command.route is Route.BLOCK)
    if not tracker.options.bcast:
        await call.worker.trackers.arm(tracker, _by_master(call, keys))
    if tracker.options.noloop and _suits_feed(call) and (reply := await _write(call, tracker)):
        return reply
    try:
        return await run_in_task(call)
    finally:  # so that the client does not read its cache before it hears of its own write
        await tracker.audience.feed.catch_up(set(_by_master(call, written)))


async def _find_hidden_keys(call: Call) -> None:
    with suppress(ReplyError):  # the command's own handler meets it again, and answers
        if call.command.how is How.ASK_KEYS:
            await ask_for_keys(call)
        elif call.command.runs_script:
            await study_script(call)


async def _write(call: Call, tracker: Tracker) -> bytes:
    """On the link that gets the reports, where the server applies NOLOOP. Empty if it cannot."""
    async with call.worker.gate.passage(claim_for(call)):
        address, database = call.place(call.args[1])
        link = tracker.audience.feed.links.get(address)
        if link is None or call.worker.router.orders_writes:
            return b""
        checked(await link.ask(pack("SELECT", database)))
        call.client.pipeline.wrote_to |= call.worker.router.bit(address)
        reply = await link.ask(call.frame, call.command)
        call.announce(reply)
    return call.encode(None) if reply == b"_\r\n" else reply


def _suits_feed(call: Call) -> bool:
    command = call.command
    is_single = command.is_split and len(call.args) == 1 + command.words_per_key
    is_readable = call.session.protocol == 3 or command.family in _ALIKE_IN_RESP2
    is_plain_write = command.is_write and (command.has_one_key or is_single)
    is_safe = len(call.frame) < RISKY_REQUEST  # the link is that of all who track alike
    return is_plain_write and is_readable and is_safe and not call.session.no_touch


def _with_queued(call: Call) -> list[Call]:
    transaction = call.session.transaction
    if call.command.name != "exec" or transaction is None:
        return [call]
    return [
        Call(call.worker, call.client, *queued, call.selected, is_queued=True)
        for queued in transaction.queued
    ]


def _reads(call: Call) -> bool:
    has_keys = call.command.how is How.ASK_KEYS or bool(call.key_names())
    return call.command.runs_script or (call.command.is_read and has_keys)


def _wants_reads(tracker: Tracker, calls: list[Call]) -> bool:
    options = tracker.options
    if options.optin:
        return options.caching or any(each.command.name == "client|caching" for each in calls)
    return not (options.optout and options.caching)


def _by_master(call: Call, keys: list[bytes]) -> dict[str, list[bytes]]:
    if keys and any(each.command.name == "select" for each in _with_queued(call)):
        return dict.fromkeys(call.worker.router.topology.masters, keys)  # it may decide the master
    found: dict[str, list[bytes]] = {}
    for key in keys:
        found.setdefault(call.place(key)[0], []).append(key)
    return found


async def _read_options(call: Call) -> Tracking:
    options, words = Tracking(), iter(call.args[3:])
    for word in map(keyword, words):
        if word in _FLAGS:
            setattr(options, word.decode(), True)
        elif word not in (b"redirect", b"prefix") or (value := next(words, None)) is None:
            raise ReplyError("ERR syntax error")
        elif word == b"prefix":
            options.prefixes.append(value)
        elif options.redirect:
            raise ReplyError("ERR A client can only redirect to a single other client")
        else:
            options.redirect = integer(value)
            detail = [options.redirect, _limited_name(call.session.user)]
            if not await any_worker(call, Topic.FIND_REDIRECT, detail):
                raise ReplyError("ERR The client ID you want redirect to does not exist")
    return options


def _limited_name(user: User | None) -> str:
    """Invalidations pass between clients for which this is the same."""
    return user.name if user is not None and user.is_restricted else ""


def _check_modes(options: Tracking, earlier: Tracking | None) -> None:
    if options.prefixes and not options.bcast:
        raise ReplyError("ERR PREFIX option requires BCAST mode to be enabled")
    if earlier and earlier.bcast != options.bcast:
        raise ReplyError(f"ERR You can't switch BCAST mode on/off {_SWITCH}")
    if options.bcast and (options.optin or options.optout):
        raise ReplyError("ERR OPTIN and OPTOUT are not compatible with BCAST")
    if options.optin and options.optout:
        raise ReplyError("ERR You can't specify both OPTIN mode and OPTOUT mode")
    if earlier and ((options.optin and earlier.optout) or (options.optout and earlier.optin)):
        raise ReplyError(f"ERR You can't switch OPTIN/OPTOUT mode {_SWITCH}")


def _add_prefixes(options: Tracking, existing: list[bytes]) -> None:
    given = options.prefixes
    if len(given) + len(existing) > _MAX_PREFIXES:
        raise ReplyError(f"ERR the proxy tracks at most {_MAX_PREFIXES} prefixes for a client")
    pairs = [(new, old, "an existing") for new in given for old in existing]
    pairs += [(one, other, "another provided") for one, other in combinations(given, 2)]
    for one, other, kind in pairs:
        if one.startswith(other) or other.startswith(one):
            raise ReplyError(
                f"ERR Prefix '{text(one)}' overlaps with {kind} prefix '{text(other)}'."
                " Prefixes for a single client must not overlap."
            )
    if options.bcast:
        options.prefixes = sorted({*existing, *(given or [b""])})
