"""Clients that write or ask for far more than they read, and clients that do nothing."""

import os

import psutil
import pytest

from tests.support.processes import memory, peak_memory
from tests.support.resp import OK, PONG, bulk, encode, integer
from tests.support.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.slow

MB = 1024 * 1024
WORKER_MEMORY = 300_000_000

# Four values of a megabyte, each its own, so that a reply out of order shows.
VALUES = {key: os.urandom(MB) for key in ("k1", "{k1}b", "k3", "a")}
ONE_SLOT = ["k1", "{k1}b"] * 512
SPREAD = list(VALUES) * 256

GREEDY_PIPELINES = {
    "2 GB of GETs": [("GET", key) for key in SPREAD * 2],
    "small replies, then huge ones": [("ECHO", "small"), ("GET", "small")] * 3000
    + [("GET", key) for key in ONE_SLOT],
    "one MGET of 1 GB": [("MGET", *ONE_SLOT)],
    "one MGET of 1 GB over all servers": [("MGET", *SPREAD)],
}


@pytest.fixture
def stocked(cluster, tmp_path):
    """A proxy of the test's own, so that its peak memory is the test's doing."""
    # A server that is building a gigabyte reply on a busy machine is not a frozen one.
    proxy = cluster.start_proxy(backend_timeout=PATIENCE, spool_dir=str(tmp_path))
    for key, value in (VALUES | {"small": "small"}).items():
        proxy.value("SET", key, value)
    return proxy


def spool_files(proxy):
    descriptors = f"/proc/{proxy.worker_pid}/fd"
    with os.scandir(descriptors) as entries:
        targets = [os.path.realpath(entry) for entry in entries]
    return [path for path in targets if path.startswith(proxy.settings["spool_dir"])]


def test_two_million_sets_before_the_first_read(cluster):
    proxy = cluster.start_proxy()
    client = proxy.connect()
    thousand = b"".join(encode("SET", f"key:{n}", n) for n in range(1000))
    for _ in range(2000):
        client.write(thousand)

    for _ in range(2000):
        assert client.stream.read(len(OK) * 1000) == OK * 1000
    assert client.call("PING") == PONG
    assert sum(server.calls("SET") for server in cluster.servers) == 2_000_000
    assert peak_memory(proxy.worker_pid) < WORKER_MEMORY


@pytest.mark.parametrize("name", GREEDY_PIPELINES)
def test_a_client_that_does_not_read_costs_little_and_later_gets_it_all(cluster, stocked, name):
    greedy, bystander = stocked.connect(), stocked.connect()
    greedy.send(*GREEDY_PIPELINES[name])

    serve_until_quiet(cluster, bystander)
    assert peak_memory(stocked.worker_pid) < WORKER_MEMORY

    read_it_all(greedy, GREEDY_PIPELINES[name])
    assert peak_memory(stocked.worker_pid) < WORKER_MEMORY
    wait_until(lambda: not spool_files(stocked), "the spool is given back")


def test_a_client_that_reads_at_once_gets_it_all(stocked):
    client, commands = stocked.connect(), GREEDY_PIPELINES["2 GB of GETs"]
    client.send(*commands)
    read_it_all(client, commands)
    assert peak_memory(stocked.worker_pid) < WORKER_MEMORY


def test_the_spool_has_no_name_and_goes_with_its_client(cluster, stocked, tmp_path):
    greedy = stocked.connect()
    greedy.send(("MGET", *ONE_SLOT[:400]))
    wait_until(lambda: spool_files(stocked), "replies are spooled")
    assert list(tmp_path.iterdir()) == []

    greedy.close()
    serve_until_quiet(cluster, stocked.connect())
    wait_until(lambda: not spool_files(stocked), "the spool is given back")


def test_past_client_output_limit_only_that_client_is_dropped(cluster):
    proxy = cluster.start_proxy(client_output_limit=50 * MB)
    greedy, bystander = proxy.connect(), proxy.connect()
    bystander.call("SET", "k1", VALUES["k1"])
    greedy.send(("MGET", *["k1"] * 200))

    wait_until(lambda: "client_output_limit" in proxy.log, "the log names the limit")
    assert len(greedy.read_to_end()) < 200 * MB
    assert bystander.call("STRLEN", "k1") == integer(MB)


def test_an_idle_client_costs_under_5_kb(cluster):
    proxy = cluster.start_proxy()
    value = "v" * 20_000  # a buffer that was kept would show

    def use(client):
        assert client.pipeline([("SET", "k1", value), ("GET", "k1")]) == [OK, bulk(value)]

    for _ in range(50):
        use(proxy.connect())
    before = memory(proxy.worker_pid)
    for _ in range(2000):
        use(proxy.connect())

    assert psutil.Process(proxy.worker_pid).num_fds() > 2000
    assert (memory(proxy.worker_pid) - before) / 2000 < 5000


def serve_until_quiet(cluster, bystander):
    """Use every server through the proxy until no more megabytes are asked of them."""
    keys = cluster.key_on_each("bystander")
    history = []

    def is_quiet():
        assert bystander.pipeline(("SET", key, 1) for key in keys) == [OK] * len(keys)
        sent = sum(int(server.info()["total_net_output_bytes"]) for server in cluster.servers)
        history.append(sent)
        return len(history) > 10 and sent > MB and sent - history[-10] < MB

    wait_until(is_quiet, "the servers have sent all that the proxy asked for", 2 * PATIENCE)


def read_it_all(client, commands):
    """Check every byte of the replies, a value at a time."""
    replies = {key: bulk(value) for key, value in (VALUES | {"small": "small"}).items()}
    for name, *keys in commands:
        if name == "MGET":
            assert client.stream.readline() == b"*%d\r\n" % len(keys)
        for key in keys:
            received = client.stream.read(len(replies[key]))
            if received != replies[key]:
                pytest.fail(f"{name} {key}: got {len(received)} bytes, {received[:100]!r}")
    assert client.call("PING") == PONG
