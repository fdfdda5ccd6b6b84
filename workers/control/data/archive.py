"""A backup's folder: an RDB file for each group, and a manifest. A scratch server reads them."""

import asyncio
import contextlib
import hashlib
import os
import signal
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

import msgspec

from core.cluster.layout import Layout
from core.cluster.pins import Pins
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import PINNED_FORMAT, Ranges, Topology
from core.messages.formats import decode_format
from core.protocol.resp import ReplyError
from workers.control.data.sides import Side
from workers.control.errors import Refused
from workers.control.servers.connection import Server
from workers.system.process import die_with_parent
from workers.system.server_binary import usable_servers

MANIFEST = "manifest.json"
_LOAD_SECONDS = 3600


class Snapshot(msgspec.Struct, kw_only=True):
    master: str
    taken_from: str
    server_version: str
    file: str
    bytes: int
    sha256: str
    keys: dict[int, int]  # by database, just before it was taken


class Manifest(msgspec.Struct, kw_only=True):
    format: int = 1
    time: float
    layout: Layout
    ranges: Ranges
    pins: Pins = ()
    snapshots: list[Snapshot]

    @property
    def keys(self) -> int:
        return sum(count for snapshot in self.snapshots for count in snapshot.keys.values())


async def read_manifest(folder: Path) -> Manifest:
    """After checking every file against it."""
    try:
        manifest = decode_format((folder / MANIFEST).read_bytes(), Manifest, PINNED_FORMAT)
        for snapshot in manifest.snapshots:
            path = folder / Path(snapshot.file).name
            if await asyncio.to_thread(_checksum, path) != snapshot.sha256:
                raise Refused(f"{path} is damaged: its checksum is not the manifest's")
    except OSError as error:
        raise Refused(f"not a whole backup: {error.filename}: {error.strerror}") from None
    except ValueError as error:
        raise Refused(f"{folder / MANIFEST} {error}") from None
    if {s.master for s in manifest.snapshots} != {span.master for span in manifest.ranges}:
        raise Refused(f"{folder / MANIFEST} is damaged: it lacks a group's file")
    firsts = [span.first for span in manifest.ranges]
    if [*firsts, SLOT_COUNT] != [0, *(span.last + 1 for span in manifest.ranges)] or any(
        span.first > span.last for span in manifest.ranges
    ):
        raise Refused(f"{folder / MANIFEST} is damaged: its ranges do not cover each slot once")
    return manifest


@contextlib.asynccontextmanager
async def opened(folder: Path, manifest: Manifest, snapshot: Snapshot) -> AsyncIterator[Side]:
    """A Side of which only the snapshot's master may be used."""
    problem = "no Redis or Valkey is installed"
    for program in await asyncio.to_thread(usable_servers):
        with tempfile.TemporaryDirectory(prefix="redisproxy-") as scratch:
            # Through a link in a folder of its own, so that it can write nothing into the backup.
            Path(scratch, "dump.rdb").symlink_to((folder / Path(snapshot.file).name).resolve())
            server = Server(f"{scratch}/socket", "", None, lambda: None)
            async with _running(program, scratch, max([1023, *snapshot.keys]) + 1) as process:
                if await _has_loaded(server, process):
                    topology = Topology(0, manifest.layout, manifest.ranges, pins=manifest.pins)
                    with Side(topology, {snapshot.master: server}.__getitem__) as side:
                        yield side
                    return
            log = Path(scratch, "log").read_text(errors="replace").splitlines()
            problem = f"{program} says: {' '.join(line.partition(' # ')[2] for line in log[-2:])}"
    raise Refused(f"cannot read {snapshot.file}, from version {snapshot.server_version}: {problem}")


@contextlib.asynccontextmanager
async def _running(
    program: str, scratch: str, databases: int
) -> AsyncIterator[asyncio.subprocess.Process]:
    options = {
        "port": "0",
        "unixsocket": f"{scratch}/socket",
        "save": "",
        "databases": str(databases),
    }
    words = (word for name, value in options.items() for word in (f"--{name}", value))
    parent = os.getpid()
    with Path(scratch, "log").open("wb") as log:
        process = await asyncio.create_subprocess_exec(
            program, *words, cwd=scratch, stdout=log, stderr=log,
            preexec_fn=lambda: die_with_parent(signal.SIGKILL, parent),
        )  # fmt: skip
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def _has_loaded(server: Server, process: asyncio.subprocess.Process) -> bool:
    for _ in range(_LOAD_SECONDS * 50):
        with contextlib.suppress(ReplyError):
            await server.call("DBSIZE")
            return True
        if process.returncode is not None:
            break
        await asyncio.sleep(0.02)
    return False


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
