"""The folder of a local cluster: its lock, and what must stay the same between runs."""

import contextlib
import fcntl
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import msgspec

from core.cluster.layout import Layout
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import PINNED_FORMAT
from workers.system.durable import write_durably
from workers.system.errors import StartupError
from workers.system.server_binary import Release

_LOCK_PATIENCE = 2.0  # seconds for the children of a killed `up` to go

Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]


class Versioned(msgspec.Struct, frozen=True, kw_only=True):
    version: int = 1


class Plan(Versioned, frozen=True, kw_only=True):
    """Where the keys are. `ports` has the first master of each group, in slot order."""

    layout: Layout
    server: Release
    ports: Annotated[tuple[Port, ...], msgspec.Meta(min_length=1, max_length=SLOT_COUNT)]
    replicas: tuple[Port, ...] = ()  # dealt to the groups in turn
    pins: tuple[str, ...] = ()  # the known ones that it began with
    undeclared_keys: str = "report"


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.plan_file = self.path / "cluster.json"
        self.proxy_settings = self.path / "proxy.yaml"
        self.config_settings = self.path / "config-server.yaml"
        self.state_file = self.path / "state.json"
        self.servers = self.path / "servers"

    @contextlib.contextmanager
    def locked(self) -> Iterator[int]:
        """Yield the lock's descriptor. Children that inherit it keep the folder locked."""
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / "up.lock").open("a") as lock:
            deadline = time.monotonic() + _LOCK_PATIENCE
            while not _try_lock(lock.fileno()):
                if time.monotonic() > deadline:
                    raise StartupError(
                        f"{self.path} is in use by another `redisproxy up`; "
                        "stop it, or choose another --port and --dir"
                    )
                time.sleep(0.02)
            yield lock.fileno()

    def load_plan(self) -> Plan | None:
        """The plan of earlier runs, or None in a new folder."""
        if not self.plan_file.exists():
            for taken in filter(Path.exists, (self.servers, self.proxy_settings)):
                raise StartupError(
                    f"{taken} exists but {self.plan_file.name} does not; "
                    "restore that file, or choose another --dir"
                )
            return None
        data = self.plan_file.read_bytes()
        try:
            version = msgspec.json.decode(data, type=Versioned).version
            if not 1 <= version <= PINNED_FORMAT:
                raise StartupError(
                    f"{self.plan_file} has format {version} and this redisproxy reads up to"
                    f" {PINNED_FORMAT}; run the release that wrote it"
                )
            return msgspec.json.decode(data, type=Plan)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise StartupError(f"{self.plan_file} is damaged: {error}") from None

    def save_plan(self, plan: Plan) -> None:
        write_durably(self.plan_file, msgspec.json.format(msgspec.json.encode(plan)) + b"\n")


def _try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
