"""Commands that read or write the whole keyspace: analysis, backup and restore."""

from collections.abc import Callable
from pathlib import Path

import msgspec

from console.result import Meter, Result, aligned
from console.table import Operator, command
from console.words import Words
from workers.control.cluster.pace import Pace, Show
from workers.control.data import restore as restoring
from workers.control.data.analysis import Analysis, analyze
from workers.control.data.archive import opened, read_manifest
from workers.control.data.backup import back_up
from workers.control.data.sides import Side, nearest_copy, settled

_ANALYSIS_RATE = 50_000
_SHOWN_PREFIXES = 50


@command(
    "analyze [DIR] [--rate KEYS] [--last]",
    "The largest keys, and totals by type, prefix and TTL: of the cluster, or of a backup",
)
async def analyze_(operator: Operator, words: Words) -> Result:
    leader, cluster = operator.leader, operator.cluster
    for folder in words.take(0, 1):
        operator.require_right_to_change()  # it reads files and starts a server
        return await analyze_backup(Path(folder), operator.show)
    if words.flag("--last"):
        if leader.last_analysis is None:
            return Result({"time": None}, ["There is no analysis yet; say `analyze`"])
        return _present(leader.last_analysis)
    pace = Pace(words.rate(_ANALYSIS_RATE))
    topology, analysis = settled(cluster), Analysis()
    with Side(topology, lambda master: cluster.connect(nearest_copy(cluster, master))) as side:
        total = await side.size()
        for master in topology.masters:
            await analyze(
                analysis, side, master, pace, lambda: operator.show(_meter(analysis, total))
            )
    settled(cluster, since=topology)
    leader.last_analysis = analysis
    return _present(analysis)


async def analyze_backup(folder: Path, show: Callable[[Meter], None]) -> Result:
    manifest, analysis = await read_manifest(folder), Analysis()
    for snapshot in manifest.snapshots:
        async with opened(folder, manifest, snapshot) as side:
            await analyze(
                analysis,
                side,
                snapshot.master,
                Pace(0),
                lambda: show(_meter(analysis, manifest.keys)),
            )
    return _present(analysis)


@command(
    "backup DIR [--force]",
    "Save every group's data in a new folder on the config server's host",
    changes=True,
)
async def backup(operator: Operator, words: Words) -> Result:
    folder = Path(words.take(1)[0]).absolute()
    force = words.flag("--force")
    saving = back_up(operator.cluster, folder, force, operator.who, operator.say, _shower(operator))
    manifest = await operator.leader.carry_out(saving)
    data = {"folder": str(folder), **msgspec.to_builtins(manifest, str_keys=True)}
    return Result(data, [f"Backup done: about {manifest.keys} keys in {folder}"])


@command(
    "restore DIR [--overwrite] [--without-pins] [--rate KEYS]",
    "Load a backup into this cluster",
    changes=True,
)
async def restore(operator: Operator, words: Words) -> Result:
    folder = Path(words.take(1)[0]).absolute()
    rate = words.rate()
    loading = restoring.restore(
        operator.cluster,
        folder,
        words.flag("--overwrite"),
        not words.flag("--without-pins"),
        rate,
        operator.who,
        _shower(operator),
    )
    written, homeless = await operator.leader.carry_out(loading)
    remark = f"{homeless} keys were left out: scripts had put them in other slots' databases"
    lines = [*[remark] * bool(homeless), f"Restore done: {written} keys"]
    return Result({"keys": written, "left_out": homeless}, lines)


def _shower(operator: Operator) -> Show:
    return lambda label, fraction: operator.show(Meter(label, fraction))


def _meter(analysis: Analysis, total: int) -> Meter:
    return Meter(f"{analysis.total.keys} keys", min(analysis.total.keys / max(total, 1), 1))


def _present(analysis: Analysis) -> Result:
    lines = [f"{analysis.total.keys} keys, {analysis.total.bytes} bytes"]
    for title, shares in (
        ("TYPE", analysis.by_type),
        ("PREFIX", analysis.by_prefix),
        ("TTL", analysis.by_ttl),
    ):
        rows = [[name, str(share.keys), str(share.bytes)] for name, share in shares.items()]
        lines += ["", *aligned([[title, "KEYS", "BYTES"], *rows[:_SHOWN_PREFIXES]])]
    for measure, keys in (
        ("BYTES", analysis.largest_by_bytes),
        ("ELEMENTS", analysis.largest_by_elements),
    ):
        rows = [
            [big.type, str(big.bytes), str(big.elements), str(big.database), big.key]
            for big in keys
        ]
        lines += [
            "",
            *aligned([["TYPE", "BYTES", "ELEMENTS", "DB", f"LARGEST BY {measure}"], *rows]),
        ]
    return Result(msgspec.to_builtins(analysis), lines)
