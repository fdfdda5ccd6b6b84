"""Loads a backup key by key, so the cluster may have any shape and either layout."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from core.cluster.topology import Topology
from core.messages.report import shown
from workers.control.cluster.context import Cluster
from workers.control.cluster.identity import require_databases
from workers.control.cluster.pace import Pace, Show
from workers.control.data.archive import Manifest, opened, read_manifest
from workers.control.data.big_keys import BigCopy, drop_leftovers
from workers.control.data.sides import Side, settled
from workers.control.errors import Refused
from workers.control.servers.facts_reader import count_databases


async def restore(
    cluster: Cluster,
    folder: Path,
    overwrite: bool,
    needs_pins: bool,
    rate: int,
    who: str,
    show: Show,
) -> tuple[int, int]:
    """Returns how many keys it wrote, and how many have no place in this layout."""
    manifest, topology = await read_manifest(folder), settled(cluster)
    if topology.mirror is not None:
        raise Refused("a mirror is set, which a restore would go round; say `mirror off` first")
    if needs_pins:
        _require_pins(manifest, topology)
    written, homeless, pace = 0, 0, Pace(rate)

    async def require_settled() -> None:
        settled(cluster, since=topology)

    @asynccontextmanager
    async def writing() -> AsyncIterator[None]:
        async with cluster.moving_keys:
            await require_settled()
            yield

    with Side.of(cluster, topology) as target:
        await _require_databases(manifest, target)
        if not overwrite and (await target.size() or await target.libraries(topology.masters[0])):
            await _require_no_clash(folder, manifest, target, show)
        await cluster.note(who, "restore", f"began, from {folder}")
        for snapshot in manifest.snapshots:
            async with opened(folder, manifest, snapshot) as backup:
                await target.load_libraries(await backup.libraries(snapshot.master))
                async for keys, _ in backup.pages(snapshot.master):
                    placed = [key for key in keys if target.can_hold(key)]
                    homeless += len(keys) - len(placed)
                    async for portion in pace.portions(placed):
                        async with writing():
                            big = await backup.copy_to(target, portion)
                        for key in big:
                            copy = BigCopy(backup, target, key, require_settled)
                            if warning := await copy.copy(writing):
                                await cluster.note(who, "restore", warning)
                        written += len(portion)
                        show(f"{written} keys", min(written / max(manifest.keys, 1), 1))
        await drop_leftovers(target)
    await cluster.note(who, "restore", f"{written} keys from {folder}")
    return written, homeless


def _require_pins(manifest: Manifest, topology: Topology) -> None:
    """Without them the keys would be there, but the applications that use them would fail."""
    ours = {(p.database, prefix) for p in topology.pins for prefix in p.prefixes or [None]}
    lacking = [
        f"`{pin.line}`"
        for pin in manifest.pins
        if not ours >= {(pin.database, prefix) for prefix in pin.prefixes or [None]}
    ]
    if lacking:
        raise Refused(
            f"the backup has pins that this cluster lacks; first say {', '.join(lacking)},"
            " or add --without-pins"
        )


async def _require_databases(manifest: Manifest, target: Side) -> None:
    used = (database for snapshot in manifest.snapshots for database in snapshot.keys)
    highest, layout = (
        max(map(manifest.layout.client_database, used), default=0),
        target.topology.layout,
    )
    if highest and not layout.has_client_databases:
        raise Refused(f"the backup has keys in database {highest}, so it needs the layout `flat`")
    for master in target.topology.masters:
        require_databases(master, await count_databases(target.server(master)), layout, highest + 1)


async def _require_no_clash(folder: Path, manifest: Manifest, target: Side, show: Show) -> None:
    libraries, checked = await target.libraries(target.topology.masters[0]), 0
    for snapshot in manifest.snapshots:
        async with opened(folder, manifest, snapshot) as backup:
            for name, code in (await backup.libraries(snapshot.master)).items():
                if libraries.get(name, code) != code:
                    raise _clash(f"another library of functions called {shown(name)}")
            async for keys, _ in backup.pages(snapshot.master):
                present = await target.facts([key for key in keys if target.can_hold(key)])
                for key in (key for key, value in present.items() if value.exists):
                    raise _clash(f"keys of the backup, such as {shown(key.name)}")
                checked += len(keys)
                show(f"{checked} keys checked", min(checked / max(manifest.keys, 1), 1))


def _clash(what: str) -> Refused:
    return Refused(f"the cluster already has {what}; nothing was written. --overwrite allows it")
