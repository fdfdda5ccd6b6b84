"""Finds proxies that use the servers but take no routes from this config server.

Such a proxy would not follow a change of routes. Even an idle one shows in CLIENT LIST, since it
looks at each master's journal once a second.
"""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

from core.cluster.link_names import UNSIGNED, Signature, read_signature
from core.messages.topics import Topic
from core.protocol.resp import ReplyError, parse_clients
from workers.control.cluster.context import Cluster
from workers.control.errors import Refused
from workers.control.proxies.links import proxy_name

_ASK_SECONDS = 1.0
_LIVE_SECONDS = 3  # the connections of a host that has died stay listed for minutes


class Survey(NamedTuple):
    proxies: tuple[str, ...] = ()  # each with its address, and why it is not steered
    unlisted: tuple[str, ...] = ()  # the servers that would not tell, and why


class _Sighting(NamedTuple):
    signature: Signature
    host: str
    idle: int


async def require_steered(
    cluster: Cluster, servers: Iterable[str], way_out: str = "say --force"
) -> None:
    await cluster.doubt.until_looked()
    cluster.doubt.require_none()  # an outdated state takes its own proxies for another's
    if proxies := (await survey(cluster, servers)).proxies:
        raise Refused(
            f"{'; '.join(proxies)}. It would keep to the old routes, and miss keys or write them"
            " where no other proxy looks. Stop it, or restart it with this config server in"
            f" `cfg_servers`. To go on regardless, {way_out}"
        )


async def survey(cluster: Cluster, servers: Iterable[str]) -> Survey:
    """A server that does not tell is no evidence, and stops nothing."""
    # Before and after, since a steered proxy may come or go while the servers answer.
    ours = _steered(cluster)
    addresses = [address for address in dict.fromkeys(servers) if not _is_down(cluster, address)]
    listings = await asyncio.gather(*(_list(cluster, address) for address in addresses))
    sightings = [seen for listing, _ in listings for seen in listing]
    has_unsigned = any(seen.signature == UNSIGNED for seen in sightings)
    signing = await cluster.proxies.ask_all(Topic.SIGNS, None, _ASK_SECONDS) if has_unsigned else {}
    ours |= _steered(cluster)

    instances = {instance for _, instance in ours}
    # While one of ours is away, or may have unsigned connections, the unknown one could be it.
    knows_instances = None not in instances
    all_sign = all(signing.get(name) for name, _ in ours)
    found = set()
    for signature, host, idle in sightings:
        if signature.has_own_groups:
            found.add(f"proxy {proxy_name(signature.address, host)} routes by its own `groups`")
        elif idle > _LIVE_SECONDS:
            continue
        elif signature == UNSIGNED:
            if all_sign:
                found.add(f"a proxy of an older release on {host} is not registered here")
        elif knows_instances and signature.instance not in instances:
            found.add(
                f"proxy {proxy_name(signature.address, host)} follows another config server,"
                " or was forgotten while it ran"
            )
    return Survey(tuple(sorted(found)), tuple(problem for _, problem in listings if problem))


def _steered(cluster: Cluster) -> set[tuple[str, str | None]]:
    """The name of each registered proxy, with its instance if it is connected."""
    links = cluster.proxies.links
    return {
        (name, links[name].hello.instance if name in links else None)
        for name in {*cluster.state.proxies, *links}
    }


def _is_down(cluster: Cluster, address: str) -> bool:
    return address in cluster.monitor.probes and not cluster.monitor.observation(address).facts


async def _list(cluster: Cluster, address: str) -> tuple[list[_Sighting], str]:
    try:
        with cluster.servers.connect(address, _ASK_SECONDS) as server:
            clients = parse_clients(await server.call("CLIENT", "LIST", "TYPE", "normal"))
    except ReplyError as error:
        return [], f"{address} did not show its clients ({str(error)[:100]})"
    return [
        _Sighting(signature, client["addr"].rpartition(":")[0].strip("[]"), int(client["idle"]))
        for client in clients
        if (signature := read_signature(client["name"]))
    ], ""
