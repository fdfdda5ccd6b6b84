"""The two releases, as programs. The tests know them by their command lines and files alone."""

import os
import subprocess
import sys

import psutil

from tests.support.processes import CHECKOUT
from tests.support.tools import missing, require_tool

OLD_COMMIT = "d883749"

_STEP_SECONDS = 150


class Releases:
    """`old` and `new` are launchers, as pip makes them."""

    def __init__(self, folder):
        self._old_venv = folder / "old"
        self.old = _install_old(folder, self._old_venv)
        self.new = _write_launcher(folder / "new")

    def run_by(self, pid):
        """Their version numbers may be equal, but only the old one loads from its venv."""
        paths = (mapping.path for mapping in psutil.Process(pid).memory_maps())
        return self.old if any(p.startswith(f"{self._old_venv}/") for p in paths) else self.new


def _install_old(folder, venv):
    git, source, pip = require_tool("git"), folder / "source", [sys.executable, "-m", "pip"]
    if subprocess.run([git, "cat-file", "-e", OLD_COMMIT], cwd=CHECKOUT).returncode:
        missing(f"the history lacks {OLD_COMMIT}; try `git fetch --unshallow`")
    source.mkdir()
    _run(git, "archive", "--output", folder / "source.tar", OLD_COMMIT)
    _run("tar", "-xf", folder / "source.tar", "-C", source)
    # This environment's pip and setuptools serve, so only what it needs to run is fetched.
    _run(*pip, "wheel", "--no-build-isolation", "--no-deps", "--wheel-dir", folder, source)
    _run(sys.executable, "-m", "venv", "--without-pip", venv)
    _run(*pip, "--python", venv / "bin/python", "install", *folder.glob("*.whl"))
    return venv / "bin/redisproxy"


def _write_launcher(path):
    """The environment's own launcher may belong to another checkout."""
    path.write_text(
        f"#!{sys.executable}\nimport sys\nsys.path.insert(0, {str(CHECKOUT)!r})\n"
        "from redisproxy import main\nsys.exit(main())\n"
    )
    path.chmod(0o755)
    return path


def _run(*command):
    environment = os.environ | {"CC": "/nonexistent"}  # compiling would take minutes
    options = {"capture_output": True, "text": True, "timeout": _STEP_SECONDS}
    done = subprocess.run(command, cwd=CHECKOUT, env=environment, **options)
    assert done.returncode == 0, f"{command}:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
