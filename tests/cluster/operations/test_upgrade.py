"""SIGUSR2 and SIGHUP: clients keep their connections, their state and their messages."""

import contextlib
import itertools
import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from core.version import VERSION
from tests.support import processes
from tests.support.checker import Checker
from tests.support.ports import HOST, free_port
from tests.support.processes import CHECKOUT
from tests.support.resp import OK, PONG, bulk, decode, encode
from tests.support.scraping import fetch, total
from tests.support.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.slow

both_signals = pytest.mark.parametrize("how", [signal.SIGUSR2, signal.SIGHUP], ids=lambda s: s.name)
QUEUED = b"+QUEUED\r\n"


@contextlib.contextmanager
def repeating(*steps):
    """Each step runs over and over in a thread of its own, and is given the count so far."""
    stopping, deadline = threading.Event(), time.monotonic() + 4 * PATIENCE

    def repeat(step):
        for count in itertools.count():
            if (count and stopping.wait(0.001)) or time.monotonic() > deadline:
                return count
            step(count)
        raise AssertionError

    with ThreadPoolExecutor(len(steps)) as pool:
        runs = [pool.submit(repeat, step) for step in steps]
        try:
            yield runs
        finally:
            stopping.set()
    for run in runs:
        run.result()


def wait_for_gauge(proxy, name, count):
    wait_until(lambda: proxy.info("clients")[name] == str(count), f"{name} is {count}")


@both_signals
@pytest.mark.parametrize("layout", ["flat"])
def test_a_client_keeps_what_it_has_said_about_itself(cluster, how):
    proxy = cluster.start_proxy(users=[{"name": "app", "password": "pw", "key_prefixes": "a:"}])
    client, stranger, half_read = proxy.connect(), proxy.connect(), proxy.connect()
    identity = client.value("HELLO", 3, "AUTH", "app", "pw", "SETNAME", "me")[b"id"]
    client.pipeline(
        [("SELECT", 5), ("HSET", "a:h", "f", "v"), ("CLIENT", "SETINFO", "lib-name", "x")]
    )
    request = encode("SET", "a:long", b"0123456789" * 50_000)
    half_read.write(encode("AUTH", "app", "pw") + request[:300_000])
    assert half_read.read() == OK

    proxy.renew(how)

    assert client.call("HGETALL", "a:h") == b"%1\r\n" + bulk("f") + bulk("v")
    described = set(client.value("CLIENT", "INFO").decode().split())
    assert described >= {f"id={identity}", "name=me", "db=5", "user=app", "lib-name=x"}
    assert client.call("GET", "other").startswith(b"-NOPERM")
    assert stranger.call("GET", "a:h").startswith(b"-NOAUTH")
    half_read.write(request[300_000:])
    assert half_read.read() == OK
    assert half_read.value("GET", "a:long") == b"0123456789" * 50_000


@pytest.mark.both_layouts
def test_transactions_and_watches_go_on(cluster):
    proxy = cluster.start_proxy()
    keys = cluster.key_on_each()
    queued, doomed, calm, before, after, other = (proxy.connect() for _ in range(6))
    assert queued.pipeline([("MULTI",), ("INCR", "n"), ("INCR", "n")]) == [OK, QUEUED, QUEUED]
    doomed.pipeline([("MULTI",), ("SET", "doomed", 1), ("GET",)])
    calm.pipeline([("WATCH", "calm", keys[0]), ("MULTI",), ("SET", "calm", 1)])
    before.value("WATCH", keys[1])
    after.value("WATCH", keys[0], keys[2])
    other.value("SET", keys[1], "changed")

    proxy.renew()

    other.value("SET", keys[2], "changed")
    assert queued.pipeline([("INCR", "n"), ("EXEC",)]) == [QUEUED, b"*3\r\n:1\r\n:2\r\n:3\r\n"]
    assert doomed.call("EXEC").startswith(b"-EXECABORT")
    assert calm.call("EXEC") == b"*1\r\n" + OK
    for watcher in (before, after):
        assert watcher.pipeline([("MULTI",), ("SET", "lost", 1), ("EXEC",)])[2] == b"*-1\r\n"
    assert other.value("EXISTS", "doomed", "lost") == 0


@pytest.mark.both_layouts
def test_blocked_clients_go_on_waiting(cluster):
    proxy = cluster.start_proxy()
    one, several, stream, timed, other = (proxy.connect() for _ in range(5))
    keys = cluster.key_on_each()
    other.value("XADD", "stream", "1-1", "old", "entry")
    one.send(("BLPOP", "list", 0), ("ECHO", "behind"))
    several.send(("BRPOP", *keys, 0))
    stream.send(("XREAD", "BLOCK", 0, "STREAMS", "stream", "$"))
    wait_for_gauge(proxy, "blocked_clients", 3)
    timed.send(("BLPOP", "never", 1.5))

    proxy.renew()

    other.pipeline([("RPUSH", "list", "a"), ("RPUSH", keys[2], "b")])
    other.value("XADD", "stream", "2-1", "new", "entry")
    assert one.read_many(2) == [encode("list", "a"), bulk("behind")]
    assert several.read() == encode(keys[2], "b")
    assert decode(stream.read()) == [[b"stream", [[b"2-1", [b"new", b"entry"]]]]]
    assert timed.read() == b"*-1\r\n"
    wait_for_gauge(proxy, "blocked_clients", 0)


def test_unread_replies_arrive_whole_and_in_order(cluster):
    proxy = cluster.start_proxy()
    little, much = proxy.connect(), proxy.connect()
    value = os.urandom(2**20)
    little.value("SET", "big", value)
    for client, count in ((little, 7), (much, 40)):
        client.send(*(step for n in range(count) for step in (("GET", "big"), ("ECHO", n))))
    wait_until(lambda: cluster.owner("big").calls("get") >= 7 + 12, "replies are piling up")
    old = proxy.worker_pid

    proxy.renew(drained=False)

    for client, count in ((little, 7), (much, 40)):
        for n in range(count):
            assert client.read_many(2) == [bulk(value), bulk(n)]
    wait_until(lambda: not processes.is_running(old), "both have been handed over")
    assert little.call("PING") == much.call("PING") == PONG


def test_under_load_nothing_is_lost_through_a_chain_of_renewals(cluster):
    proxy = cluster.start_proxy(workers=2)
    publisher, producer, consumer, watcher, lister = (proxy.connect() for _ in range(5))
    listeners = [proxy.connect(protocol) for protocol in (2, 3)]
    listeners[0].call("SUBSCRIBE", "news")
    listeners[1].call("PSUBSCRIBE", "ne*")

    def publish(n):
        publisher.value("PUBLISH", "news", n)
        assert [decode(each.read())[-1] for each in listeners] == [b"%d" % n] * 2

    def consume(n):
        consumer.send(("BLPOP", "jobs", 0))
        producer.value("RPUSH", "jobs", n)
        assert consumer.read() == encode("jobs", n)

    def transact(n):
        watcher.value("WATCH", "total")
        assert watcher.pipeline([("MULTI",), ("INCR", "total")]) == [OK, QUEUED]
        assert watcher.value("EXEC") == [n + 1]

    def ask_the_master(n):
        assert b"addr=" in lister.value("CLIENT", "LIST")

    def connect(n):
        assert proxy.value("PING") == b"PONG"

    with (
        Checker([proxy], keys=200) as checker,
        repeating(publish, consume, transact, ask_the_master, connect),
    ):
        for how, workers in ((signal.SIGUSR2, 2), (signal.SIGHUP, 3), (signal.SIGUSR2, 1)):
            checker.wait_for_progress()
            proxy.configure(workers=workers)
            proxy.renew(how, drained=False)
        wait_until(lambda: len(psutil.Process(proxy.pid).children()) == 1, "one worker is left")
        checker.wait_for_progress()
        assert checker.audit() == []
    assert checker.errors == []


def test_thousands_of_clients_survive_signals_in_quick_succession(cluster):
    proxy = cluster.start_proxy()
    clients = [proxy.connect() for _ in range(3000)]
    for number, client in enumerate(clients):
        client.send(("CLIENT", "SETNAME", number))
    assert [client.read() for client in clients] == [OK] * 3000
    first = proxy.worker_pid
    descriptors = psutil.Process(proxy.pid).num_fds()

    for how in (signal.SIGHUP, signal.SIGHUP, signal.SIGUSR2, signal.SIGHUP):
        proxy.renew(how, drained=False)

    wait_until(lambda: len(psutil.Process(proxy.pid).children()) == 1, "one worker is left")
    assert proxy.worker_pid != first
    assert [client.value("CLIENT", "GETNAME") for client in clients] == [
        b"%d" % number for number in range(3000)
    ]
    wait_for_gauge(proxy, "connected_clients", 3001)
    assert psutil.Process(proxy.pid).num_fds() == descriptors


def test_a_worker_that_is_slow_to_retire_still_hands_its_clients_over(cluster):
    proxy = cluster.start_proxy()
    client, old = proxy.connect(), proxy.worker_pid
    client.value("CLIENT", "SETNAME", "patient")
    processes.freeze(old)
    proxy.process.send_signal(signal.SIGHUP)
    wait_until(lambda: len(proxy.worker_pids) == 2, "there is a new worker")
    proxy.process.send_signal(signal.SIGHUP)
    for _ in range(50):  # time enough for the second reload, were it not to wait for the first
        assert proxy.info("server")["process_id"] != str(old)
    processes.thaw(old)

    wait_until(lambda: proxy.log.count("listens on") == 3, "both reloads are done")
    wait_until(lambda: len(proxy.worker_pids) == 1, "one worker is left")
    assert client.value("CLIENT", "GETNAME") == b"patient"


def test_statistics_and_scripts_outlive_an_upgrade(cluster):
    address = f"{HOST}:{free_port()}"
    proxy = cluster.start_proxy(metrics_addr=address, slowlog_time="1ms")
    client = proxy.connect()
    sha = client.value("SCRIPT", "LOAD", "return 7")
    client.pipeline([("GET", b"hot\xff")] * 1000)
    client.value("EVAL", "for _ = 1, 3e6 do end", 0)
    newest = client.value("SLOWLOG", "GET", 1)
    for server in cluster.servers:
        server.value("SCRIPT", "FLUSH")

    proxy.renew()

    assert newest[0] in client.value("SLOWLOG", "GET", -1)
    assert client.value("EVALSHA", sha, 0) == 7
    page = fetch(address)
    assert total(page, "requests_total", command="get") == 1000
    assert total(page, "worker_deaths_total") == 0


def test_an_upgrade_during_a_migration(lab):
    cluster = lab.start_steered(groups=1, spares=1, workers=2)
    proxy, target = cluster.proxy, cluster.spares[0]
    with Checker([proxy], keys=600) as checker:
        cluster.begin_paused_move(0, 511, target)
        proxy.renew()
        checker.wait_for_progress()
        cluster.ctl("migrate resume")
        proxy.renew()
        cluster.wait_for_migration()
        cluster.wait_for_proxies()
        cluster.ctl("migrate", 512, 520, target.address)  # the new workers vote
        assert checker.audit() == []
    assert checker.errors == []


def test_new_workers_have_the_routes_while_the_config_server_is_away(lab):
    cluster = lab.start_steered(groups=1)
    client = cluster.proxy.connect()
    client.value("SET", "k", "v")
    cluster.config.kill()
    cluster.proxy.renew()
    assert client.value("GET", "k") == cluster.proxy.value("GET", "k") == b"v"


def test_the_new_master_follows_a_config_server_with_a_host_name(lab):
    cluster = lab.start_steered(groups=1, proxies=0)
    proxy = cluster.start_proxy(cfg_servers=[f"localhost:{cluster.config.port}"], workers=3)
    proxy.renew()
    wait_until(lambda: proxy.log.count("following config server") == 2, "it follows again")


@pytest.fixture
def installed(tmp_path):
    """A copy of the code, which a test may change under the running proxy."""
    for name in ("core", "workers"):
        shutil.copytree(CHECKOUT / name, tmp_path / name)
    for path in (CHECKOUT / "redisproxy.py", *CHECKOUT.glob("*.so")):
        shutil.copy(path, tmp_path)
    return tmp_path


def start_installed(cluster, installed):
    return cluster.start_proxy(program=[processes.REDISPROXY[0], installed / "redisproxy.py"])


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_an_upgrade_runs_the_installed_code_and_a_reload_does_not(cluster, installed):
    proxy = start_installed(cluster, installed)
    client = proxy.connect()
    edit(installed / "core/version.py", VERSION, "99.0.0-next")

    proxy.renew(signal.SIGHUP)
    assert client.info("server")["redisproxy_version"] == VERSION
    proxy.renew(signal.SIGUSR2)
    assert client.info("server")["redisproxy_version"] == "99.0.0-next"
    assert psutil.Process(int(client.info("server")["process_id"])).ppid() == proxy.pid


BROKEN = {
    "import": ("acceptor.py", "import errno", "import no_such_module", "no_such_module"),
    "master": (
        "master/process.py",
        "watch_signals(self._loop",
        "watch_sygnals(self._loop",
        "sygnals",
    ),
    "worker": ("worker.py", "manage_memory(self", "mangle_memory(self", "mangle"),
    "format": ("master/upgrade_state.py", "State, COPYING_FORMAT)", "State, 0)", "restart instead"),
}


def test_code_that_does_not_start_leaves_the_old_serving(cluster, installed):
    proxy = start_installed(cluster, installed)
    client, worker = proxy.connect(), proxy.worker_pid
    for name, good, bad, complaint in BROKEN.values():
        edit(installed / "workers/proxy" / name, good, bad)
        proxy.process.send_signal(signal.SIGUSR2)
        proxy.wait_for_log(complaint)
        assert "going on with the old code" in proxy.log.splitlines()[-1]
        assert client.info("server")["process_id"] == str(worker)
        edit(installed / "workers/proxy" / name, bad, good)
    proxy.renew()
    assert client.call("PING") == PONG


@both_signals
def test_bad_settings_leave_the_old_serving(cluster, how):
    proxy = cluster.start_proxy()
    client, worker, good = proxy.connect(), proxy.worker_pid, proxy.settings
    for change, complaint in (
        ({"max_clients": "many"}, "not a whole number"),
        ({"addr": f"{HOST}:{free_port()}"}, "addr: a change needs a restart"),
        *(
            ({name: f"{HOST}:{free_port()}"}, f"{name}: a change needs a restart")
            for name in ("metrics_addr", "announce_addr")
        ),
        ({"layout": "flat"}, "layout: a change needs a restart"),
        ({"cfg_servers": [f"{HOST}:{free_port()}"]}, "adding or dropping needs a restart"),
        ({"backend_tls": True, "tls_ca": "missing.pem"}, "cannot use missing.pem"),
    ):
        proxy.settings = good
        proxy.configure(**change)
        proxy.process.send_signal(how)
        proxy.wait_for_log(complaint)
        assert client.info("server")["process_id"] == str(worker)


def test_a_reload_applies_settings_and_routes_to_connected_clients(cluster):
    proxy = cluster.start_proxy()
    client, key = proxy.connect(), cluster.key_on(cluster.servers[2])
    proxy.configure(
        deny_commands=["GET"], groups=[{"slots": [0, 1023], "master": cluster.servers[0].address}]
    )
    proxy.renew(signal.SIGHUP)
    assert b"deny_commands" in client.call("GET", key)
    client.value("SET", key, "v")
    assert [server for server, _, _ in cluster.stored()] == cluster.servers[:1]


def test_every_listener_is_served_with_more_and_with_fewer_workers(cluster):
    proxy = cluster.start_proxy()
    for workers in (4, 2):
        proxy.configure(workers=workers)
        proxy.renew(signal.SIGHUP)
        assert len(proxy.connect_to_each_worker()) == workers
        assert {proxy.value("PING") for _ in range(60)} == {b"PONG"}


def test_a_stop_during_an_upgrade_is_not_lost(cluster):
    proxy = cluster.start_proxy()
    worker = proxy.worker_pid
    proxy.process.send_signal(signal.SIGUSR2)
    proxy.wait_for_log("upgrading")
    proxy.process.terminate()
    assert proxy.wait() == 0
    assert not processes.is_running(worker)


def test_while_the_master_starts_again_only_what_needs_it_waits(cluster, installed):
    proxy = start_installed(cluster, installed)
    client = proxy.connect()
    pause = "import os, signal; os.kill(os.getpid(), signal.SIGSTOP)"
    line = "    if state is None:\n"  # the trial does not get this far
    edit(installed / "workers/proxy/master/process.py", line, f"    {pause}\n{line}")
    proxy.process.send_signal(signal.SIGUSR2)
    master = psutil.Process(proxy.pid)
    wait_until(lambda: master.status() == psutil.STATUS_STOPPED, "it has re-executed")

    needy = [
        ("CLIENT", "LIST"),
        ("SLOWLOG", "GET"),
        ("SCRIPT", "FLUSH"),
        ("CLIENT", "KILL", "ID", 9**9),
    ]
    waiters = [proxy.connect() for _ in needy]
    for waiter, request in zip(waiters, needy, strict=True):
        waiter.send(request)
    assert client.pipeline([("SET", "k", "v"), ("GET", "k")]) == [OK, bulk("v")]
    processes.thaw(proxy.pid)
    assert not any(waiter.read().startswith(b"-") for waiter in waiters)


def test_a_wait_goes_on_through_an_upgrade(lab):
    cluster = lab.start_steered(groups=1, replicas=1)
    (master,), ((replica,),) = cluster.servers, cluster.replicas.values()
    client = cluster.proxy.connect()
    replica.freeze()
    client.value("SET", "k", "v")
    client.send(("WAIT", 1, 0))
    wait_until(lambda: master.info()["blocked_clients"] == "1", "it waits")
    cluster.proxy.renew()
    replica.thaw()
    assert client.read() == b":1\r\n"


def test_a_new_admin_password_applies_when_the_proxy_next_connects(lab):
    cluster = lab.start_steered(groups=1, admin_password="old")
    cluster.proxy.configure(admin_password="new")
    cluster.proxy.renew(signal.SIGHUP)
    cluster.wait_for_proxies()
    assert cluster.proxy.log.count("following config server") == 1

    cluster.config.configure(admin_password="new")
    cluster.config.restart()
    cluster.wait_for_proxies()
