"""The benchmark of neighbours, in miniature."""

import re
import subprocess
import sys

import pytest

from tests.support.processes import CHECKOUT
from tests.tools.test_bench import equipment  # noqa: F401 - it skips where a tool is missing


@pytest.mark.slow
def test_it_judges_each_scenario():
    flags = ["--seconds", "0.2", "--fetchers", "2", "--visitors", "1"]
    command = [sys.executable, "-m", "loadtest.neighbours", *flags]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
    targets = re.findall(r"^redisproxy .* (\d+) (?:met|MISSED)$", done.stdout, re.MULTILINE)
    assert targets == ["10", "10", "30", "0", "0"]
