"""What a master passes to the code that it re-executes as, and how that code is tried first."""

import os
import subprocess
import sys
from typing import NoReturn

import msgspec

from core.cluster.topology import COPYING_FORMAT
from core.messages.control import Routes
from core.messages.formats import decode_format
from core.settings.schema import ProxySettings
from workers.proxy.master.worker_pool import WorkerProcess
from workers.proxy.runtime.loop import Loop
from workers.proxy.runtime.tasks import sleep
from workers.proxy.shared.stats import Stats
from workers.system.errors import StartupError

_VARIABLE = "REDISPROXY_ESTATE"
_TRIAL_SECONDS = 60


class OpenChannel(msgspec.Struct):
    descriptor: int
    unread: bytes
    unsent: bytes
    worker: WorkerProcess = msgspec.field(name="hand")


class UpgradeState(msgspec.Struct, kw_only=True):
    format: int = 1  # of `ClientState` and the shared counters too; see also PINNED_FORMAT
    is_trial: bool = False  # the descriptors are not there, and the new code must only check itself
    settings: ProxySettings
    started: float
    counters: int = msgspec.field(name="board")
    listeners: list[int]
    tls_listeners: list[int]
    scrape_listener: int | None
    workers: list[OpenChannel] = []
    instance: str
    routes: Routes | None
    stats: Stats = msgspec.field(name="books")
    scripts: list[str] = []
    # Whether every connection to a server has a `Signature`. They outlast upgrades, and a release
    # that does not sign drops this field.
    signs: bool = False

    @property
    def descriptors(self) -> list[int]:
        scraping = [] if self.scrape_listener is None else [self.scrape_listener]
        channels = (channel.descriptor for channel in self.workers)
        return [self.counters, *self.listeners, *self.tls_listeners, *scraping, *channels]


def inherited_state() -> UpgradeState | None:
    if _VARIABLE not in os.environ:
        return None
    with open(int(os.environ.pop(_VARIABLE)), "rb") as file:
        data = file.read()
    try:
        state = decode_format(data, UpgradeState, COPYING_FORMAT)
    except ValueError as error:
        raise StartupError(f"the running release's state {error}; restart instead") from None
    for descriptor in () if state.is_trial else state.descriptors:
        os.set_inheritable(descriptor, False)
    return state


async def passes_trial(loop: Loop, state: UpgradeState) -> str:
    """Start the installed code in another process. Returns why it failed, or nothing."""
    state_file, complaints = (
        _written(msgspec.structs.replace(state, is_trial=True)),
        os.memfd_create("trial"),
    )
    environment = {**os.environ, _VARIABLE: str(state_file), "NOTIFY_SOCKET": ""}
    try:
        trial = subprocess.Popen(
            _command(),
            stdin=subprocess.DEVNULL,
            stderr=complaints,
            env=environment,
            pass_fds=[state_file],
        )
        for _ in range(_TRIAL_SECONDS * 100):
            if trial.poll() == 0:
                return ""
            if trial.returncode is not None:
                lines = os.pread(complaints, 2**20, 0).decode(errors="replace").strip().splitlines()
                last_words = "; ".join(line.strip() for line in lines[-3:])
                return last_words or f"it ended with status {trial.returncode}"
            await sleep(loop, 0.01)
        trial.kill()
        trial.wait()
        return f"it did not start within {_TRIAL_SECONDS} s"
    except OSError as error:
        return f"{error.filename}: {error.strerror}"
    finally:
        os.close(state_file)
        os.close(complaints)


def exec_with(state: UpgradeState) -> NoReturn:
    """Become the installed code. Raises OSError if that cannot be executed."""
    state_file, command = _written(state), _command()
    try:
        for descriptor in (state_file, *state.descriptors):
            os.set_inheritable(descriptor, True)
        os.execve(command[0], command, {**os.environ, _VARIABLE: str(state_file)})
    finally:
        os.close(state_file)


def _written(state: UpgradeState) -> int:
    descriptor = os.memfd_create("upgrade-state")
    with open(descriptor, "wb", closefd=False) as file:
        file.write(msgspec.json.encode(state))
    os.lseek(descriptor, 0, os.SEEK_SET)
    return descriptor


def _command() -> list[str]:
    """The launcher itself if there is one, since it may lead to another environment by now."""
    launcher = sys.argv[0]
    if not launcher.endswith(".py") and os.path.isfile(launcher) and os.access(launcher, os.X_OK):
        return list(sys.argv)
    return [sys.executable, *sys.orig_argv[1:]]
