"""Commands about what clients ask for: the slowest requests, and the busiest keys."""

import asyncio
from collections import defaultdict
from typing import Any

import msgspec

from console.redaction import Redactor
from console.result import Result, aligned
from console.table import Operator, command
from console.units import moment
from console.words import Words
from core.cluster.topology import by_slot
from core.messages.report import HotKey, SlowRequest, shown
from core.messages.topics import Topic
from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.cluster.server_stats import server_stats
from workers.control.proxies.reports import ask

_MOST_ROWS = 1000
_SERVER_WORD_BYTES = 256  # a server has cut its words short already, and added a note


@command("slowlog [COUNT]", "The latest slow requests of proxies and servers; 20 unless told")
async def slowlog(operator: Operator, words: Words) -> Result:
    count, cluster = _count(words), operator.cluster
    servers = [server.address for server in server_stats(cluster)]
    of_proxies, of_servers = await asyncio.gather(
        ask(cluster.proxies, Topic.SLOWLOG, list[SlowRequest]),
        asyncio.gather(*(_server_log(cluster, address, count) for address in servers)),
    )
    logs = [("proxy", name, of_proxies.get(name)) for name in cluster.state.proxies]
    logs += [("server", *pair) for pair in zip(servers, of_servers, strict=True)]
    found = [(entry, kind, address) for kind, address, log in logs for entry in log or ()]
    found.sort(key=lambda row: (row[0].time, row[0].id), reverse=True)
    redactor = Redactor(cluster.settings)
    entries: list[dict[str, Any]] = [
        msgspec.structs.asdict(entry)
        | {"source": kind, "address": address, "words": redactor.command(entry.words)}
        | {"client_name": redactor.word(entry.client_name)}
        for entry, kind, address in found[:count]
    ]
    rows = [
        [
            moment(entry["time"]),
            f"{entry['microseconds'] / 1000:.1f}",
            f"{entry['source']} {entry['address']}",
            entry["client"],
            " ".join(entry["words"]),
        ]
        for entry in entries
    ]
    silent = [address for _, address, log in logs if log is None]
    return _listing({"entries": entries}, ["TIME", "ms", "AT", "CLIENT", "REQUEST"], rows, silent)


@command("hotkeys [COUNT]", "The busiest keys lately, from samples; 20 unless told")
async def hotkeys(operator: Operator, words: Words) -> Result:
    count, cluster = _count(words), operator.cluster
    answers = await ask(cluster.proxies, Topic.HOT_KEYS, list[HotKey])
    rates: defaultdict[tuple[str, int], float] = defaultdict(float)
    for answer in answers.values():
        for hot in answer:
            rates[hot.key, hot.slot] += hot.per_second
    places, redactor = by_slot(cluster.state.topology.ranges), Redactor(cluster.settings)
    keys = [
        {
            "key": redactor.word(key),
            "slot": slot,
            "master": places[slot][0],
            "per_second": round(rate, 1),
        }
        for (key, slot), rate in sorted(rates.items(), key=lambda pair: -pair[1])[:count]
    ]
    rows = [[str(row[name]) for name in ("per_second", "slot", "master", "key")] for row in keys]
    silent = [name for name in cluster.state.proxies if name not in answers]
    return _listing({"keys": keys}, ["REQ/S", "SLOT", "MASTER", "KEY"], rows, silent)


def _count(words: Words) -> int:
    return words.number(next(iter(words.take(0, 1)), "20"), 1, _MOST_ROWS)


def _listing(
    data: dict[str, Any], headings: list[str], rows: list[list[str]], silent: list[str]
) -> Result:
    lines = aligned([headings, *rows]) if rows else ["None so far"]
    remarks = [f"! no answer from {address}" for address in silent]
    return Result({**data, "unanswered": silent}, [*lines, *remarks])


async def _server_log(cluster: Cluster, address: str, count: int) -> list[SlowRequest] | None:
    try:
        with cluster.servers.connect(address, 1) as server:
            entries = await server.call("SLOWLOG", "GET", count)
    except ReplyError:
        return None
    return [
        SlowRequest(
            number,
            time,
            microseconds,
            [shown(word, _SERVER_WORD_BYTES) for word in words],
            shown(client),
            shown(name),
        )
        for number, time, microseconds, words, client, name, *_ in entries
    ]
