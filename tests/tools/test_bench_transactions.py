"""The benchmark of transactions, in miniature."""

import re
import subprocess
import sys

import pytest

from tests.support.processes import CHECKOUT
from tests.tools.test_bench import equipment  # noqa: F401 - it skips where a tool is missing


@pytest.mark.slow
def test_it_compares_two_checkouts():
    flags = ["--against", CHECKOUT, "--count", "20", "--rounds", "1"]
    command = [sys.executable, "-m", "loadtest.transactions", *flags]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
    verdicts = re.findall(r"^(\S+), .* (?:met|MISSED)$", done.stdout, re.MULTILINE)
    assert verdicts == ["db-per-slot"] * 2 + ["flat"] * 2
