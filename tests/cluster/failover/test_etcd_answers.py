"""Whatever answers at etcd's address, the config server lives on and says what it got."""

import http.server
import json
import threading
import urllib.error

import pytest

from tests.support.etcd import EtcdMember, start_etcd
from tests.support.faults import active_among, refusal
from tests.support.ports import HOST, free_port, is_listening
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


class Front(http.server.ThreadingHTTPServer):
    """Stands before etcd as a load balancer would. While it has an `answer`, it gives that."""

    def __init__(self, directory, etcd):
        super().__init__((HOST, free_port()), Relay)
        self.url = f"http://{HOST}:{self.server_port}"
        self.etcd = etcd
        self.answer = None
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, request, client_address):
        """The config server may hang up first."""

    def close(self):
        self.shutdown()
        self.server_close()


class Relay(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status, body = self.server.answer or self._ask_etcd(request)
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def _ask_etcd(self, request):
        try:
            answer = self.server.etcd.post(self.path.removeprefix("/v3/"), request)
        except urllib.error.HTTPError as error:
            return error.code, error.read()
        return 200, json.dumps(answer).encode()

    def log_message(self, *_):
        pass


ODD_ANSWERS = [
    (503, b"", "answers HTTP 503 with nothing"),
    (502, b"<html>Bad Gateway</html>", "answers HTTP 502 with '<html>Bad Gateway"),
    (200, b"null", "answers HTTP 200 with 'null'"),
    (200, b"{}", "answers HTTP 200 with '{}'"),
    (200, b"[1]", "answers HTTP 200 with '[1]'"),
    (200, b'{"header": {}, "kvs": [7], "result": 7}', "which is not what etcd sends"),
    (500, b'{"error": 5}', "answers HTTP 500"),
    (302, b"\xff", "answers HTTP 302"),
    (200, b"[" * 5000, "answers HTTP 200 with '[[["),
    (400, b'{"error": "etcdserver: user name is empty"}', "refuses: etcdserver: user name is"),
]


def wait_for_cause(config, cause):
    wait_until(lambda: cause in refusal(config, "group"), f"it says {cause!r}")
    assert "quorum" not in refusal(config, "group")


def test_odd_answers_are_quoted_and_outlasted(lab):
    (etcd,) = start_etcd(lab, 1)
    front, groups = lab.add(Front, etcd=etcd), lab.start_cluster(groups=1).settings
    config = lab.config_server(**groups, etcd=[front.url], keepalive_time=3).start()
    active_among([config])
    for status, body, cause in ODD_ANSWERS:
        front.answer = status, body
        wait_for_cause(config, cause)
    front.answer = None
    active_among([config])


class WithoutGateway(EtcdMember):
    def command(self):
        return [*super().command(), "--enable-grpc-gateway=false"]

    def is_ready(self):
        return is_listening(self.port)


def test_a_gateway_that_is_off_is_named(lab):
    port = free_port()
    etcd = lab.add(WithoutGateway, peer_port=port, peer_ports=[port]).start()
    config = lab.config_server(**lab.start_cluster(groups=1).settings, etcd=[etcd.url]).start()
    wait_for_cause(config, "--enable-grpc-gateway")
