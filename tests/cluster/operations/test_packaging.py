"""Installed in a fresh venv, `redisproxy up` works far from the checkout. Needs a package index."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support import processes
from tests.support.ports import is_listening
from tests.support.resp import OK, encode
from tests.support.scraping import fetch
from tests.support.service import Service

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]

ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
ENVIRONMENT["MYPYC_OPT_LEVEL"] = "0"  # optimising is most of a build's time


class InstalledUp(Service):
    def __init__(self, directory, program):
        super().__init__(directory)
        self.program = program

    def command(self):
        return [self.program, "up", "--port", self.port]

    def is_ready(self):
        return "is ready" in self.log


def run(*command, cwd, **variables):
    done = subprocess.run(
        command, cwd=cwd, env=ENVIRONMENT | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{command}:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """The working tree as a fresh clone would have it: nothing built, nothing ignored."""
    copy = tmp_path / "source"
    names = run("git", "ls-files", "-co", "--exclude-standard", cwd=processes.CHECKOUT)
    for name in names.splitlines():
        if (processes.CHECKOUT / name).exists():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(processes.CHECKOUT / name, copy / name)
    return copy


@pytest.fixture
def venv(tmp_path):
    """The `bin` folder of an empty environment."""
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    return tmp_path / "venv" / "bin"


def assert_it_serves(lab, venv, source, build):
    shutil.rmtree(source)
    assert build in run(venv / "redisproxy", "--version", cwd=lab.directory)

    # With only the venv on PATH there is no installed Redis.
    up = lab.add(InstalledUp, program=venv / "redisproxy")
    client = up.start(env=ENVIRONMENT | {"PATH": str(venv)}).connect()
    assert client.call("MSET", "k1", 1, "k3", 2, "a", 3) == OK
    assert client.call("MGET", "a", "k3", "k1") == encode(3, 2, 1)
    assert client.info()["redisproxy_build"] == build

    assert "showSlots" in fetch(re.search("http://(.*)/", up.log)[1], "/static/main.js")

    up.process.terminate()
    assert up.wait() == 0
    assert not is_listening(up.port)


def test_from_a_wheel(lab, venv, source, tmp_path):
    run(venv / "pip", "wheel", "--no-deps", "--wheel-dir", "wheels", source, cwd=tmp_path)
    (wheel,) = (tmp_path / "wheels").iterdir()
    run(venv / "pip", "install", wheel, cwd=tmp_path)
    assert_it_serves(lab, venv, source, "compiled")


def test_from_a_git_url_with_no_compiler(lab, venv, source, tmp_path):
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Test"]):
        run("git", *step, cwd=source)
    run(venv / "pip", "install", f"git+{source.as_uri()}", cwd=tmp_path, CC="/nonexistent")
    assert_it_serves(lab, venv, source, "interpreted")
