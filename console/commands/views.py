"""Commands that show the cluster."""

from typing import Any

import yaml

from console.result import Result
from console.table import Operator, command
from console.words import Words
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import SlotRange, by_slot
from core.protocol.resp import parse_keyspace
from workers.control.cluster.context import Cluster
from workers.control.proxies.links import ProxyLink
from workers.control.servers.facts_reader import Depth

_REFRESH_SECONDS = 0.5


@command("group", "Each range of slots: keys, traffic by proxy, master and replicas", live=True)
async def group(operator: Operator, words: Words) -> Result:
    words.take(0)
    cluster = operator.cluster
    await cluster.monitor.refresh(list(cluster.monitor.probes), _REFRESH_SECONDS, Depth.FULL)
    topology, troubles = cluster.state.topology, operator.leader.troubles()
    rows = [_describe_range(cluster, span) for span in topology.ranges]
    table = [["SLOTS", "KEYS", "REQ/S", "MASTER", "REPLICAS", "NOTE"], *map(_range_cells, rows)]
    data = {
        "version": topology.version,
        "layout": topology.layout,
        "groups": rows,
        "troubles": troubles,
    }
    table += [["!", "", "", "", "", trouble] for trouble in troubles]
    return Result(data, [*map(_range_line, rows), *(f"! {trouble}" for trouble in troubles)], table)


@command("proxy", "Each proxy: connections, table version and traffic", live=True)
async def proxy(operator: Operator, words: Words) -> Result:
    words.take(0)
    cluster = operator.cluster
    rows = [
        _describe_proxy(name, cluster.proxies.links.get(name)) for name in cluster.state.proxies
    ]
    lines = [
        f"{row['address']} conn:{row['connections']} ver:{row['version']} ({_rates(row)})"
        + ("" if row["connected"] else " out of reach")
        for row in rows
    ]
    columns = (
        "address",
        "connections",
        "version",
        "requests_per_second",
        "mean_us",
        "success_percent",
    )
    table = [
        ["PROXY", "CLIENTS", "VERSION", "REQ/S", "MEAN us", "OK %", "STATE"],
        *(
            [*(str(row[c]) for c in columns), "up" if row["connected"] else "out of reach"]
            for row in rows
        ),
    ]
    return Result({"proxies": rows}, lines, table)


@command("keyslot KEY [DB]", "The slot of a key, and its pin; in database 0 unless told")
async def keyslot(operator: Operator, words: Words) -> Result:
    key, *named = words.take(1, 2)
    topology, name = operator.cluster.state.topology, key.encode(errors="surrogateescape")
    selected = words.number(named[0], 0, 2**31 - 1) if named else 0
    placement = topology.placement(topology.layout.client_database(selected))
    slot, pin = placement.slot(name), placement.pin_of(name)
    data = {"key": key, "slot": slot, "master": by_slot(topology.ranges)[slot][0]}
    line = f"{key} : slotid-{slot:04}"
    if pin is None:
        return Result(data, [line])
    return Result(data | {"pin": pin.name}, [line, f"by pin {pin.name}"])


@command("export", "The present groups, as YAML for a settings file")
async def export(operator: Operator, words: Words) -> Result:
    words.take(0)
    state = operator.cluster.state
    groups = [
        {"slots": [span.first, span.last], "master": span.master, "migrate": span.source}
        for span in state.topology.ranges
    ]
    layout, groups_ver = state.topology.layout.value, state.groups_vers[-1]
    pins = [
        {"name": pin.name}
        | ({"prefixes": list(pin.prefixes)} if pin.prefixes else {})
        | ({} if pin.database is None else {"db": pin.database})
        for pin in state.topology.pins
    ]
    cluster = {"layout": layout, "groups_ver": groups_ver, "groups": groups}
    data = {"cluster": cluster | ({"pins": pins} if pins else {})}
    return Result(data, yaml.safe_dump(data, sort_keys=False, default_flow_style=None).splitlines())


def _describe_range(cluster: Cluster, span: SlotRange) -> dict[str, Any]:
    state, links = cluster.state, cluster.proxies.links
    group = state.groups[span.master]
    return {
        "slots": [span.first, span.last],
        "keys": _count_keys(cluster, span),
        "master": _describe_server(cluster, span.master),
        "replicas": [
            _describe_server(cluster, address)
            | {"state": "unfit" if address in group.unfit else standing}
            for address, standing in group.members.items()
        ],
        "migrating_from": span.source or None,
        "proxies": [
            {"address": n, **_traffic(links.get(n), span.slots, by_group=True)}
            for n in state.proxies
        ],
    }


def _count_keys(cluster: Cluster, span: SlotRange) -> int:
    """In `flat` a server cannot count by slot, so this is all that the master holds."""
    flat = cluster.state.topology.layout.has_client_databases
    servers = cluster.monitor.probes.keys() & {span.master, "" if flat else span.source}
    return sum(
        counts["keys"]
        for server in servers
        for database, counts in parse_keyspace(cluster.monitor.probes[server].info).items()
        if flat or database in span.slots
    )


def _describe_server(cluster: Cluster, address: str) -> dict[str, Any]:
    facts = cluster.monitor.observation(address).facts
    return {"address": address, "up": facts is not None, "offset": facts.offset if facts else -1}


def _describe_proxy(name: str, link: ProxyLink | None) -> dict[str, Any]:
    pulse = link.pulses[-1] if link and link.pulses else None
    return {
        "address": name,
        "connected": link is not None and link.is_heard,
        "connections": pulse.clients if pulse else 0,
        "version": pulse.version if pulse else 0,
        **_traffic(link, range(SLOT_COUNT)),
    }


def _traffic(link: ProxyLink | None, slots: range, by_group: bool = False) -> dict[str, Any]:
    traffic, seconds = link.traffic(slots) if link else (None, 0)
    if traffic and by_group:
        traffic = traffic.in_group
    if not (traffic and traffic.requests and seconds):
        return {"requests_per_second": 0, "mean_us": 0, "success_percent": 100.0}
    return {
        "requests_per_second": round(traffic.requests / seconds),
        "mean_us": traffic.microseconds // traffic.requests,
        "success_percent": round(100 - 100 * traffic.failures / traffic.requests, 2),
    }


def _rates(row: dict[str, Any]) -> str:
    return f"Q:{row['requests_per_second']} T:{row['mean_us']}us R:{row['success_percent']:.2f}"


def _range_line(row: dict[str, Any]) -> str:
    (first, last), master = row["slots"], row["master"]
    proxies = "".join(f"{proxy['address']}({_rates(proxy)});" for proxy in row["proxies"])
    replicas = "".join(f"{replica['address']},{replica['offset']} " for replica in row["replicas"])
    source = f" <- {row['migrating_from']}" if row["migrating_from"] else ""
    servers = f"{master['address']},{master['offset']}[{replicas}]{source}"
    return f"[{first:04}-{last:04}] KEYS:{row['keys']};{proxies}{servers}"


def _range_cells(row: dict[str, Any]) -> list[str]:
    def name(server: dict[str, Any]) -> str:
        state = server.get("state", "synced") if server["up"] else "down"
        return str(server["address"]) + ("" if state == "synced" else f" ({state})")

    return [
        "{:04}-{:04}".format(*row["slots"]),
        str(row["keys"]),
        str(sum(proxy["requests_per_second"] for proxy in row["proxies"])),
        name(row["master"]),
        ", ".join(map(name, row["replicas"])) or "-",
        f"moving from {row['migrating_from']}" if row["migrating_from"] else "",
    ]
