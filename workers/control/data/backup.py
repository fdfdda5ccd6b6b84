"""Saves each group's RDB in a folder, with a manifest."""

import asyncio
import errno
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from core.protocol.resp import parse_keyspace
from workers.control.cluster.context import Cluster
from workers.control.cluster.pace import Show
from workers.control.cluster.rollout import Say
from workers.control.data.archive import MANIFEST, Manifest, Snapshot
from workers.control.data.sides import nearest_copy, settled
from workers.control.errors import Refused
from workers.control.failover.promotion import catch_up
from workers.control.servers.snapshot import fetch_snapshot
from workers.system.durable import write_durably
from workers.system.mounts import why_not_lasting

_CATCH_UP_SECONDS = 30
_UNITS_FOLDER = "under the systemd unit, backups go into /var/lib/redisproxy-backups"


async def back_up(
    cluster: Cluster, folder: Path, force: bool, who: str, say: Say, show: Show
) -> Manifest:
    topology = settled(cluster)
    if not force and (cause := why_not_lasting(folder)):
        raise Refused(f"{folder} {cause}; {_UNITS_FOLDER}. Add --force to write there anyway")
    takers: list[asyncio.Task[Snapshot]] = []
    received = 0

    def on_chunk(size: int) -> None:
        nonlocal received
        received += size
        show(f"{received} bytes", sum(taker.done() for taker in takers) / len(takers))

    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if any(folder.iterdir()):
            raise Refused(f"{folder} is not empty")
        files = {master: folder / f"group-{n}.rdb" for n, master in enumerate(topology.masters, 1)}
        try:
            for master, path in files.items():
                path.touch(0o600)  # at once, so that a second backup finds the folder taken
                takers.append(asyncio.create_task(_take(cluster, master, path, say, on_chunk)))
            snapshots = await asyncio.gather(*takers)
            settled(cluster, since=topology)
            manifest = Manifest(
                format=topology.format,
                time=time.time(),
                layout=topology.layout,
                ranges=topology.ranges,
                pins=topology.pins,
                snapshots=snapshots,
            )
            write_durably(folder / MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)))
        except BaseException:
            for taker in takers:
                taker.cancel()
            for path in files.values():
                path.unlink(missing_ok=True)
            raise
    except OSError as error:
        cause = str(error.strerror)
        if error.errno == errno.EROFS:
            cause = f"it is read-only for the config server; {_UNITS_FOLDER}"
        raise Refused(f"cannot write the backup to {folder}: {cause}") from None
    await cluster.note(who, "backup", f"{manifest.keys} keys to {folder}")
    return manifest


async def _take(
    cluster: Cluster, master: str, path: Path, say: Say, on_chunk: Callable[[int], None]
) -> Snapshot:
    source = nearest_copy(cluster, master)
    with cluster.connect(master) as origin, cluster.connect(source) as server:
        if source != master:
            await catch_up(origin, server, _CATCH_UP_SECONDS)
        info = await server.info()
        version = info.get("valkey_version", info["redis_version"])
        size, checksum = await fetch_snapshot(server, version, path, on_chunk)
    say(f"saved {master} from {source}: {size} bytes")
    return Snapshot(
        master=master,
        taken_from=source,
        server_version=version,
        file=path.name,
        bytes=size,
        sha256=checksum,
        keys={database: counts["keys"] for database, counts in parse_keyspace(info).items()},
    )
