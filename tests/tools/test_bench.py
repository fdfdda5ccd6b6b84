"""The benchmark runs, and never reports a figure for requests that failed. Speed is not judged."""

import os
import re
import subprocess
import sys

import pytest

from loadtest.measure import run_load
from loadtest.rig import BenchError, Rig
from loadtest.scenarios import SCENARIOS
from tests.support.processes import CHECKOUT
from tests.support.tools import require_tool

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def equipment():
    for tool in ("redis-server", "redis-benchmark", "nutcracker", "haproxy"):
        require_tool(tool)
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("the benchmark needs two CPUs")


def bench(*flags, module="loadtest.bench", **variables):
    command = [sys.executable, "-m", module, *flags]
    return subprocess.run(
        command, cwd=CHECKOUT, env=os.environ | variables, capture_output=True, text=True
    )


def test_it_compares_both_layouts_with_twemproxy():
    done = bench("--scenarios", "pipeline", "--rounds", "1", "--requests", "1600", "--keys", "100")

    assert done.returncode == 0, done.stderr
    assert re.search(r"^twemproxy .* 1\.00", done.stdout, re.MULTILINE)
    for layout in ("db-per-slot", "flat"):
        assert re.search(rf"^{layout} .* (met|MISSED)$", done.stdout, re.MULTILINE)


def test_it_measures_latency_at_a_fixed_rate():
    done = bench("--scenarios", "latency", "--rounds", "1", "--requests", "500", "--keys", "100")

    assert done.returncode == 0, done.stderr
    assert re.search(r"^flat .* p99 [0-9.]+ .*(met|MISSED)$", done.stdout, re.MULTILINE)


def test_it_times_a_rollout_over_simulated_proxies():
    done = bench("--proxies", "5", "--rounds", "1", module="loadtest.rollout")

    assert done.returncode == 0, done.stderr
    assert re.search(r"^5 proxies +[0-9.]+ ", done.stdout, re.MULTILINE)


def test_it_times_a_migration_idle_and_under_load():
    done = bench("--keys", "100", "--fields", "100", "--rounds", "1", module="loadtest.migration")

    assert done.returncode == 0, done.stderr
    verdicts = re.findall(r"^([a-z-]+).* (?:met|MISSED)$", done.stdout, re.MULTILINE)
    assert verdicts == ["db-per-slot", "flat"] * 3


def test_it_times_an_upgrade_beside_no_upgrade():
    done = bench("--busy", "2", "--idle", "5", "--rounds", "1", module="loadtest.upgrade")

    assert done.returncode == 0, done.stderr
    assert re.search(r"^no upgrade .*\nupgrade .* (met|MISSED)$", done.stdout, re.MULTILINE)


def test_a_missing_tool_is_named():
    done = bench(PATH="/nonexistent")
    assert done.returncode == 1
    assert re.search(r"redis-server is not installed.*apt", done.stderr)


def test_error_replies_end_the_run(cluster):
    proxy = cluster.start_proxy(deny_commands=["get"])
    with Rig() as rig, pytest.raises(BenchError, match="deny_commands"):
        run_load(rig, proxy.port, SCENARIOS["pipeline"].resized(requests=1600))
