"""INFO and CONFIG GET as dashboards read them."""

import os
import re

import psutil
import pytest

from core.protocol.resp import parse_info_record
from tests.support import resp
from tests.support.ports import is_listening
from tests.support.scraping import fetch
from tests.support.service import Service
from tests.support.tools import require_tool
from tests.support.waiting import wait_until


def titles(client, *sections):
    return re.findall(r"^# (\w+)", client.value("INFO", *sections).decode(), re.MULTILINE)


def numbers(client, section, *names):
    info = client.info(section)
    return [float(info[name]) for name in names]


def settings(client, *names):
    found = resp.as_dict(client.value("CONFIG", "GET", *names))
    return {name.decode(): value.decode() for name, value in found.items()}


@pytest.mark.parametrize(
    "asked", ["", "default", "ALL", "everything", "default commandstats", "cpu Server", "nosuch"]
)
def test_the_sections_are_chosen_and_ordered_as_in_redis(cluster, client, asked):
    expected = dict.fromkeys(titles(cluster.servers[0].connect(), *asked.split()))  # Valkey repeats
    found = [title for title in titles(client, *asked.split()) if title != "Proxy"]
    assert found == [title for title in expected if title in titles(client, "all")]
    assert ("Commandstats" in found) == (asked in ("ALL", "everything", "default commandstats"))


def test_every_field_has_the_name_and_the_section_that_redis_gives_it(lab):
    cluster = lab.start_cluster(groups=1, appendonly="yes")
    client, server = cluster.start_proxy().connect(), cluster.servers[0].connect()
    for section in ("memory", "persistence", "stats", "cpu"):
        assert client.info(section).keys() <= server.info(section).keys()


def test_commands_count_as_clients_sent_them_over_workers_and_upgrades(cluster):
    proxy = cluster.start_proxy(workers=2)
    keys = cluster.key_on_each()
    for client in proxy.connect_to_each_worker().values():
        client.pipeline([("MGET", *keys), ("SET", "k", "v"), ("LPOP", "k"), ("NOSUCH",)])
    proxy.renew()
    client.call("LPOP", "absent")

    info = client.info("commandstats", "stats")
    mget, lpop = (parse_info_record(info[f"cmdstat_{name}"]) for name in ("mget", "lpop"))
    assert (mget["calls"], mget["failed_calls"]) == ("2", "0")
    assert (lpop["calls"], lpop["failed_calls"]) == ("3", "2")
    assert float(mget["usec_per_call"]) == int(mget["usec"]) / 2 > 0
    assert [*mget] == ["calls", "usec", "usec_per_call", "rejected_calls", "failed_calls"]
    assert info["total_error_replies"] == "4"
    assert not {"cmdstat_select", "cmdstat_other", "cmdstat_nosuch"} & info.keys()


def test_errors_count_by_their_code_whoever_made_them(cluster):
    proxy = cluster.start_proxy(workers=2)
    for client in proxy.connect_to_each_worker().values():
        client.pipeline([("SET", "k", "v"), ("LPOP", "k"), ("NOSUCH",), ("KEYS", "*")])
    client.call("EVAL", "return 1", len(cluster.servers), *cluster.key_on_each())
    assert client.info("errorstats") == {
        "errorstat_CROSSSLOT": "count=1",
        "errorstat_ERR": "count=4",
        "errorstat_WRONGTYPE": "count=2",
    }


def test_codes_that_scripts_make_up_are_bounded_and_cannot_spoil_the_format(cluster):
    client = cluster.start_proxy().connect()
    for batch in range(3):
        codes = (b"#:\xff%d.%d oops" % (batch, n) for n in range(100))
        client.pipeline(("EVAL", "return {err=ARGV[1]}", 0, code) for code in codes)
        errors = client.info("errorstats")
    assert len(errors) == 128
    assert errors["errorstat____0.0"] == "count=1"
    assert client.info("stats")["total_error_replies"] == "300"


def test_network_bytes_are_exactly_those_of_the_clients(cluster):
    proxy = cluster.start_proxy()
    client, question = proxy.connect(), ("INFO", "stats")
    first = client.call(*question)
    commands = [("SET", "k", "v" * 3_000_000), ("GET", "k"), ("MGET", *cluster.key_on_each())]
    with proxy.connect() as passing:
        replies = passing.pipeline(commands)

    names = ("total_net_input_bytes", "total_net_output_bytes")
    before = [int(re.search(rf"{name}:(\d+)", first.decode())[1]) for name in names]
    received = sum(len(resp.encode(*words)) for words in (*commands, question))
    sent = sum(map(len, (first, *replies)))
    assert numbers(client, "stats", *names) == [before[0] + received, before[1] + sent]


def test_rates_rise_with_the_load_and_fall_after_it(client):
    names = ("instantaneous_ops_per_sec", "instantaneous_input_kbps", "instantaneous_output_kbps")

    def rates_under_load():
        client.pipeline([("ECHO", "x" * 10_240)] * 20 + [("SET", "k", "x" * 10_240)] * 20)
        ops, received, sent = numbers(client, "default", *names)
        return ops > 0 and 9 < received / ops < 11 and 4 < sent / ops < 6

    wait_until(rates_under_load, "a request takes 10 kB in, and every other one 10 kB out")
    wait_until(lambda: numbers(client, "default", names[1])[0] < 100, "the rate has fallen")


def test_cpu_is_that_of_the_proxys_processes(cluster):
    proxy = cluster.start_proxy(workers=2)
    client = proxy.connect()
    client.pipeline([("PING",)] * 10_000)

    def used():
        times = [psutil.Process(pid).cpu_times() for pid in (proxy.pid, *proxy.worker_pids)]
        return sum(each.user + each.system for each in times)

    before = used()
    shown = sum(numbers(client, "cpu", "used_cpu_sys", "used_cpu_user"))
    assert before - 0.01 <= shown <= used() + 6 / os.sysconf("SC_CLK_TCK")


def test_persistence_is_that_of_the_worst_master(lab):
    cluster = lab.start_cluster()
    client, (good, bad) = cluster.start_proxy().connect(), cluster.servers
    client.pipeline(("SET", key, 1) for key in cluster.key_on_each())
    changes = [int(each.info()["rdb_changes_since_last_save"]) for each in (good, bad)]
    assert numbers(client, "persistence", "rdb_changes_since_last_save") == [sum(changes)]
    assert client.info()["rdb_last_bgsave_status"] == "ok"

    good.value("CONFIG", "SET", "appendonly", "yes")
    (bad.directory / "dump.rdb").mkdir()
    bad.value("BGSAVE")
    wait_until(lambda: client.info()["rdb_last_bgsave_status"] == "err", "the failure shows")
    assert client.info()["aof_enabled"] == "0"
    bad.value("CONFIG", "SET", "appendonly", "yes")
    assert client.info()["aof_enabled"] == "1"


def test_info_answers_without_the_figures_of_whoever_is_frozen(lab):
    cluster = lab.start_cluster()
    proxy = cluster.start_proxy(backend_timeout=100)
    client, names = proxy.connect(), {"keyspace_hits", "total_net_input_bytes", "used_memory"}
    assert names <= client.info().keys()

    cluster.servers[0].freeze()
    info = client.info()
    assert names - info.keys() == {"keyspace_hits"}
    assert (info["masters"], info["masters_answering"]) == ("2", "1")
    cluster.servers[0].thaw()

    proxy.freeze()
    assert names - client.info().keys() == {"total_net_input_bytes"}


def test_the_proxys_own_sections_ask_no_server(cluster, client):
    client.info()
    before = cluster.servers[0].calls("info")
    client.info("clients", "replication", "commandstats", "errorstats")
    assert cluster.servers[0].calls("info") == before + 1  # the test's own


@pytest.mark.both_protocols
def test_a_pattern_finds_only_harmless_settings(lab, protocol):
    cluster = lab.start_cluster(groups=1, requirepass="hidden", masterauth="hidden")
    client = cluster.start_proxy(backend_password="hidden").connect(protocol)
    everything = settings(client, "*")
    assert {"appendonly", "databases", "maxmemory", "save"} <= everything.keys()
    assert not re.search(r"hidden|/|127\.0|\.rdb|\.aof", " ".join(everything.values()))
    assert settings(client, "*pass*", "master?uth", "di[r]", "*file*", "*port") == {}
    assert settings(client, "HZ*", "databases").keys() == {"hz", "databases"}
    assert client.call("CONFIG", "GET", "*pass") == (b"%0\r\n" if protocol == 3 else b"*0\r\n")


def test_limits_are_those_that_a_client_meets_unless_it_may_set_them(lab):
    cluster = lab.start_cluster(maxmemory=10**8, timeout=500)
    cluster.servers[1].value("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
    expected = {
        "maxclients": "77",
        "maxmemory": "200000000",
        "maxmemory-policy": "allkeys-lru",
        "proto-max-bulk-len": "2000000",
        "slowlog-log-slower-than": "250000",
        "slowlog-max-len": "9",
        "timeout": "0",
    }
    limits = {
        "max_clients": 77,
        "max_value_size": 2000000,
        "slowlog_time": 0.25,
        "slowlog_length": 9,
    }
    assert settings(cluster.start_proxy(**limits).connect(), *expected) == expected

    admin = cluster.start_proxy(allow_commands=["config set"]).connect()
    admin.value("CONFIG", "SET", "maxmemory", 123456789)
    assert settings(admin, "maxmemory", "*pass") == {"maxmemory": "123456789"}


class Exporter(Service):
    def __init__(self, directory, target):
        super().__init__(directory)
        program = require_tool("prometheus-redis-exporter")
        url = f"redis://{target.address}"
        self._command = [program, "-redis.addr", url, "-web.listen-address", self.address]

    def command(self):
        return self._command

    def is_ready(self):
        return is_listening(self.port)


def test_prometheus_redis_exporter(lab, cluster):
    proxy = cluster.start_proxy(max_clients=77)
    proxy.connect().pipeline([("SET", "k", "v"), ("GET", "k"), ("GET", "k"), ("LPOP", "k")])
    page = fetch(lab.add(Exporter, target=proxy).start().address)
    samples = dict(line.rsplit(" ", 1) for line in page.splitlines() if line.startswith("redis_"))
    expected = {
        "redis_up": "1",
        'redis_commands_total{cmd="get"}': "2",
        'redis_commands_failed_calls_total{cmd="lpop"}': "1",
        'redis_errors_total{err="WRONGTYPE"}': "1",
        'redis_db_keys{db="db0"}': "1",
        "redis_config_maxclients": "77",
        "redis_rdb_last_bgsave_status": "1",
        "redis_aof_enabled": "0",
    }
    assert {name: samples.get(name) for name in expected} == expected
    for name in ("net_input_bytes_total", "cpu_user_seconds_total", "mem_fragmentation_ratio"):
        assert float(samples[f"redis_{name}"]) > 0
    assert len({name.partition("{")[0] for name in samples}) >= 85
