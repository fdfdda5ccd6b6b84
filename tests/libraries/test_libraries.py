"""Real libraries with nothing but an address, while every slot moves and every master changes.

Each program in apps/ takes the proxy's URL. It does rounds of work, checks the results, and prints
a line for each round and nothing else. They all run at once, so no two may use the same key.
`make libraries` installs what they need.
"""

import sys
import time
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support import processes
from tests.support.client import Client
from tests.support.ports import HOST, free_port_with
from tests.support.service import Service
from tests.support.tools import missing, require_tool
from tests.support.up import CONSOLE_OFFSET, Up
from tests.support.waiting import wait_until

pytestmark = pytest.mark.libraries

HERE = Path(__file__).parent
PACKAGES = {
    "cacheops_app.py": "cacheops",
    "celery_app.py": "celery",
    "channels_app.py": "channels_redis",
    "django_app.py": "django",
    "dramatiq_app.py": "dramatiq",
    "redis_lock_app.py": "redis_lock",
    "redis_py_app.py": "redis",
    "rq_app.py": "rq",
    "bullmq.js": "bullmq",
    "ioredis.js": "ioredis",
    "node-redis.js": "redis",
}
PINS = ["celery", "bullmq", "dramatiq", "rq", "channels", "cacheops", "redis-lock"]
ROUND_DONE = "round done\n"
ROUND_SECONDS = 60  # the programs give up sooner, and say why


class App(Service):
    def __init__(self, directory, name, proxy_port):
        super().__init__(directory)
        self.name = name
        url = f"redis://{HOST}:{proxy_port}"
        self._command = [interpreter_for(name), HERE / "apps" / name, url]

    def command(self):
        return self._command

    @property
    def rounds(self):
        return self.log.count(ROUND_DONE)

    @property
    def complaint(self):
        has_ended = self.process.poll() is not None
        lines = self.log.rpartition("\n")  # the last may be half written
        return "".join(lines[:2]).replace(ROUND_DONE, "") or ("it has ended" if has_ended else "")


def interpreter_for(name):
    package, is_python = PACKAGES[name], name.endswith(".py")
    if not (find_spec(package) if is_python else (HERE / "node_modules" / package).exists()):
        missing(f"{package} is not installed; run `make libraries`")
    return sys.executable if is_python else require_tool("node")


def finish_a_round(apps, when):
    """Each program does one that began after this call. A failure names all that did not."""
    goals, deadline = {app: app.rounds + 2 for app in apps}, time.monotonic() + ROUND_SECONDS

    def behind():
        return [app for app in apps if app.rounds < goals[app] and not app.complaint]

    wait_until(lambda: not behind() or time.monotonic() > deadline, when, 2 * ROUND_SECONDS)
    problems = dict.fromkeys(behind(), "it is stuck") | {
        app: app.complaint for app in apps if app.complaint
    }
    if problems:
        details = (f"\n\n{app.name}:\n{text[-3000:]}" for app, text in problems.items())
        names = ", ".join(app.name for app in problems)
        pytest.fail(f"{names} failed {when}{''.join(details)}", pytrace=False)


def run_through_changes(lab, port, ctl):
    apps = [lab.add(App, name=name, proxy_port=port) for name in PACKAGES]
    for app in apps:
        app.launch()
    with Client(port) as client:
        client.pipeline(("SET", f"ballast:{n}", 1) for n in range(1000))  # keeps each move open
    finish_a_round(apps, "before any change")

    def routes():
        return ctl("export")["cluster"]["groups"]

    before = routes()
    for group, target in zip(before, before[1:] + before[:1], strict=True):
        first, last = map(str, group["slots"])
        ctl("migrate", first, last, target["master"], "--rate", "1", "--detach")
        wait_until(lambda: any(each["migrate"] for each in routes()), "slots are on the move")
        finish_a_round(apps, f"while slots {first} to {last} moved")
        assert any(each["migrate"] for each in routes()), "the move ended too early"
        ctl("migrate", "rate", "0")
        wait_until(lambda: ctl("migrate", "status")["state"] == "idle", "the migration is over")

    for group in ctl("group")["groups"]:
        ctl("promote", group["replicas"][0]["address"], "as", group["master"]["address"])
    assert {each["master"] for each in routes()}.isdisjoint(each["master"] for each in before)
    finish_a_round(apps, "through the promotions")


@pytest.fixture
def up(tmp_path):
    cluster = Up(tmp_path, free_port_with(CONSOLE_OFFSET), ["--workers", 2], {})
    yield cluster
    processes.kill_group(cluster.process)
    assert "Traceback" not in cluster.output


def test_they_work_on_a_new_local_cluster(up, lab):
    up.ready().wait_for_replicas(3)
    run_through_changes(lab, up.port, up.ctl)


def test_they_work_in_db_per_slot_with_their_pins(lab):
    cluster = lab.start_steered("db-per-slot", replicas=1, workers=2, pins=PINS)
    run_through_changes(lab, cluster.proxy.port, cluster.ctl)
