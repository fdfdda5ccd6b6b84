"""Real libraries with their default settings, while slots move between the groups.

Each program in apps/ takes the proxy's URL. It does rounds of work, checks the results, and prints
a line for each round and nothing else. `make libraries` installs what they need.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.service import Service
from tests.support.tools import missing, require_tool
from tests.support.waiting import wait_until

pytestmark = [pytest.mark.libraries, pytest.mark.both_layouts]

HERE = Path(__file__).parent
PACKAGES = {
    "celery_app.py": "celery",
    "celery_app.py tagged": "celery",
    "rq_app.py": "rq",
    "django_app.py": "django",
    "redis_py_app.py": "redis",
    "ioredis.js": "ioredis",
    "node-redis.js": "redis",
    "bullmq.js": "bullmq",
}


class App(Service):
    def __init__(self, directory, name, proxy):
        super().__init__(directory)
        file, *options = name.split()
        url = f"redis://{proxy.address}"
        self._command = [interpreter_for(name), HERE / "apps" / file, url, *options]

    def command(self):
        return self._command

    @property
    def rounds(self):
        return self.log.count("round done")

    def wait_for_round(self):
        """One that began after this call."""
        goal = self.rounds + 2
        wait_until(lambda: self.rounds >= goal or self.process.poll() is not None, "it gets on", 60)
        assert self.process.poll() is None, self.log


def interpreter_for(name):
    package, is_python = PACKAGES[name], ".py" in name
    if not (find_spec(package) if is_python else (HERE / "node_modules" / package).exists()):
        missing(f"{package} is not installed; run `make libraries`")
    return sys.executable if is_python else require_tool("node")


@pytest.mark.parametrize("name", PACKAGES)
def test_it_works_through_a_migration(lab, layout, name):
    interpreter_for(name)
    cluster = lab.start_steered(layout, spares=1, workers=2)
    app = lab.add(App, name=name, proxy=cluster.proxy).launch()
    app.wait_for_round()
    ballast = (f"{tag}{n}" for tag in ("{}", "{a}") for n in range(300))  # keeps each move open
    cluster.proxy.connect().pipeline(("SET", key, 1) for key in ballast)
    (low, high), (added,) = cluster.servers, cluster.spares

    for first, last, target in ((0, 511, added), (512, 1023, low)):
        cluster.ctl(f"migrate {first} {last} {target.address} --rate 1 --detach")
        wait_until(lambda: any(source for *_, source in cluster.routes()), "slots are on the move")
        app.wait_for_round()
        cluster.ctl("migrate rate 0")
        cluster.wait_for_migration()
    app.wait_for_round()
    assert set(app.log.splitlines()) == {"round done"}, "it complained"
    assert high.stored() == set()
