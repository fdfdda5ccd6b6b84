"""TLS for clients, to the servers, and on the control link."""

import os
import signal
import socket
import ssl

import pytest

from tests.support import processes
from tests.support.certificates import Authority, client_context
from tests.support.checker import Checker
from tests.support.client import Client
from tests.support.config_server import Refused
from tests.support.ports import HOST, free_port
from tests.support.resp import OK, PONG, bulk, decode
from tests.support.tools import embedded_server, server_binary
from tests.support.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def files(authority):
    return {"tls_ca": authority.file, "tls_cert": authority.issue("host")}


@pytest.fixture
def foreign(tmp_path):
    """A certificate that is right in all but its signer."""
    return Authority(tmp_path, "other-ca").issue("foreign")


@pytest.fixture
def server_options(files):
    if server_binary() == embedded_server():
        pytest.skip("the embedded server is built without TLS")
    return {
        **dict.fromkeys(("tls_cert_file", "tls_key_file"), files["tls_cert"]),
        "tls_ca_cert_file": files["tls_ca"],
        "tls_replication": "yes",
        "tls_cluster": "yes",  # MIGRATE goes by this, also outside Redis Cluster
    }


def start_with_tls(cluster, files, **settings):
    port = free_port()
    return cluster.start_proxy(tls_addr=f"{HOST}:{port}", **files | settings), port


def test_a_tls_client_is_served_like_any_other(cluster, files):
    proxy, port = start_with_tls(cluster, files)
    value, context = os.urandom(3 * 2**20), client_context(files["tls_ca"])
    with Client(port, tls=context) as client, Client(port, tls=context) as listener:
        assert client.call("SET", "big", value) == OK
        assert client.pipeline([("GET", "big")] * 8) == [bulk(value)] * 8
        assert client.pipeline([("INCR", "n")] * 5000)[-1] == b":5000\r\n"
        listener.call("SUBSCRIBE", "news")
        proxy.value("PUBLISH", "news", "hello")
        assert decode(listener.read()) == [b"message", b"news", b"hello"]
        client.send(("QUIT",))
        assert client.read_to_end() == OK


def test_a_failed_or_stalled_handshake_harms_nobody(cluster, files, foreign):
    proxy, port = start_with_tls(cluster, files, tls_verify_clients=True)
    with Client(port) as plain, Client(port) as silent:
        plain.send(("PING",))
        assert PONG not in plain.read_to_end()
        for certificate in (None, foreign):
            with (
                pytest.raises((ssl.SSLError, ConnectionError, EOFError)),
                Client(port, tls=client_context(files["tls_ca"], certificate)) as refused,
            ):
                refused.call("PING")
        with Client(port, tls=client_context(*files.values())) as client:
            assert client.call("PING") == PONG
        silent.write(b"\x16\x03")
    wait_until(lambda: proxy.info("clients")["connected_clients"] == "1", "their places are free")


def test_tls_clients_drain_while_new_ones_get_the_new_certificate(cluster, files, authority):
    proxy, port = start_with_tls(cluster, files)
    context, old = client_context(files["tls_ca"]), proxy.worker_pid
    plain = proxy.connect()
    with Client(port, tls=context) as client:
        client.value("SET", "k", "v")
        proxy.configure(tls_cert=authority.issue("renewed"), drain_timeout="200ms")
        proxy.renew(drained=False)
        wait_until(lambda: plain.info()["process_id"] != str(old), "the plain client has moved")
        assert client.info()["process_id"] == str(old)
        assert client.value("GET", "k") == b"v"
        assert plain.value("CLIENT", "KILL", "USER", "default") == 1
    wait_until(lambda: not processes.is_running(old), "the old worker ends with its last client")

    with Client(port, tls=context) as client:
        assert client.socket.getpeercert()["subject"] == ((("commonName", "renewed"),),)
        assert client.call("PING") == PONG
        proxy.renew(signal.SIGHUP)
        assert client.read_to_end() == b""
    assert plain.call("PING") == PONG


def test_servers_with_tls_replicate_migrate_and_fail_over(lab, files, server_options):
    tls = {"backend_tls": True, **files}
    cluster = lab.start_steered(
        groups=1,
        replicas=1,
        spares=1,
        backend_password="pw",
        server_options=server_options,
        proxy_settings=tls,
        redis_down_time=1,
        **tls,
    )
    master, client = cluster.servers[0], cluster.proxy.connect()
    value = os.urandom(3 * 2**20)
    with Checker([cluster.proxy], keys=300) as checker:
        client.value("SET", "big", value)
        cluster.ctl("migrate", 0, 511, cluster.spares[0].address)
        assert checker.audit() == checker.errors == []
    assert cluster.spares[0].stored()
    assert client.value("GET", "big") == value

    key = next(key for _, key in master.stored() if key.startswith(b"check"))
    client.value("SET", key, "last")
    replica = cluster.replicas[master][0]
    cluster.ctl("promote", replica.address, "as", master.address)
    assert client.value("GET", key) == b"last"
    wait_until(lambda: master.address in cluster.synced_replicas(), "the old master follows")
    replica.kill()
    wait_until(lambda: client.call("GET", key) == bulk("last"), "the failover is done")


def test_a_migration_is_refused_where_migrate_would_not_use_tls(lab, files, server_options):
    options = server_options | {"tls_cluster": "no"}
    cluster = lab.start_steered(
        groups=1, spares=1, proxies=0, server_options=options, backend_tls=True, **files
    )
    with pytest.raises(Refused, match="tls-cluster yes"):
        cluster.ctl("migrate", 0, 1, cluster.spares[0].address)


def test_a_server_must_prove_its_name(lab, files, authority, foreign, server_options):
    cluster = lab.start_cluster(groups=1, **server_options)
    server = cluster.servers[0]
    with server.connect() as admin:
        for certificate, cause in (
            (authority.issue("elsewhere", "127.0.0.9"), b"mismatch"),
            (foreign, b"unable to get local issuer"),
        ):
            admin.value("CONFIG", "SET", "tls-cert-file", certificate, "tls-key-file", certificate)
            proxy = cluster.start_proxy(backend_tls=True, **files)
            assert cause in proxy.connect().call("GET", "k")


def test_a_watch_on_a_tls_link_only_delays_the_handover(lab, files, server_options):
    cluster = lab.start_cluster(groups=1, **server_options)
    proxy = cluster.start_proxy(backend_tls=True, **files)
    client, old = proxy.connect(), proxy.worker_pid
    client.value("WATCH", "k")
    proxy.renew(signal.SIGHUP, drained=False)
    assert client.pipeline([("MULTI",), ("INCR", "k"), ("EXEC",)])[2] == b"*1\r\n:1\r\n"
    wait_until(lambda: not processes.is_running(old), "it has been handed over")
    assert client.value("INCR", "k") == 2


def test_a_subscriber_on_tls_links_stays_behind_until_it_unsubscribes(lab, files, server_options):
    cluster = lab.start_cluster(groups=1, **server_options)
    proxy = cluster.start_proxy(backend_tls=True, **files)
    client, old = proxy.connect(), proxy.worker_pid
    client.value("SUBSCRIBE", "news")
    proxy.renew(signal.SIGHUP, drained=False)
    assert proxy.value("PUBLISH", "news", "still") == 1
    assert decode(client.read())[-1] == b"still"
    assert processes.is_running(old)
    client.value("UNSUBSCRIBE")
    wait_until(lambda: not processes.is_running(old), "it has been handed over")
    assert client.call("PING") == PONG


def test_a_client_that_stays_behind_has_the_old_settings_and_the_present_routes(lab, files):
    port = free_port()
    settings = {"tls_addr": f"{HOST}:{port}", **files}
    cluster = lab.start_steered(groups=1, spares=1, proxy_settings=settings)
    with Client(port, tls=client_context(files["tls_ca"])) as client:
        client.value("SET", "k", "v")
        cluster.proxy.configure(deny_commands=["GET"])
        cluster.proxy.renew(signal.SIGHUP, drained=False)
        cluster.ctl("migrate", 0, 1023, cluster.spares[0].address)
        assert client.value("GET", "k") == b"v"

    cluster.proxy.configure(tls_addr=f"{HOST}:{free_port()}")
    cluster.proxy.process.send_signal(signal.SIGHUP)
    cluster.proxy.wait_for_log("tls_addr: a change needs a restart")


def test_a_pair_its_proxies_and_ctl_all_use_tls(lab, files, foreign):
    tls = {"control_tls": True, "tls_verify_clients": True, **files}
    cluster = lab.start_steered(
        groups=1, spares=1, config_servers=2, keepalive_time=1, proxy_settings=tls, **tls
    )
    active, target = cluster.config, cluster.spares[0].address
    flags = ["--tls-ca", files["tls_ca"], "--tls-cert"]
    assert active.run_ctl(*flags, files["tls_cert"], "migrate", 0, 9, target).returncode == 0
    assert active.run_ctl(*flags, foreign, "group").returncode == 1
    assert "certificate verify failed" in active.run_ctl("--tls", "group").stderr

    plain = lab.proxy(cfg_servers=[active.address]).start()
    plain.wait_for_log("set control_tls")
    assert [row["address"] for row in active.ctl("proxy")["proxies"]] == [cluster.proxy.address]

    cluster.proxy.renew()
    active.kill()
    cluster.wait_for_proxies()
    assert cluster.routes()[0] == (0, 9, target, "")


def test_tls_is_never_given_up_for_a_config_server_that_lacks_it(lab, files):
    config = lab.start_steered(groups=1, proxies=0).config
    proxy = lab.proxy(cfg_servers=[config.address], control_tls=True, **files).start()
    proxy.wait_for_log("does not offer TLS")
    assert "does not offer TLS" in config.run_ctl("--tls", "group").stderr


def test_plain_text_before_the_handshake_is_not_obeyed_after_it(lab, files):
    config = lab.start_steered(groups=1, proxies=0, control_tls=True, **files).config
    with socket.create_connection((HOST, config.port), PATIENCE) as sock:
        sock.sendall(b":tls\n:cmd\nkeyslot k3\n")
        assert sock.recv(2) == b"+\n"
        with pytest.raises((ssl.SSLError, ConnectionError)):
            client_context(files["tls_ca"]).wrap_socket(sock, server_hostname=HOST).close()
