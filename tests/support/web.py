"""A config server's `http_addr`, as a script would use it."""

import http.client
import json
from typing import NamedTuple

from tests.support.ports import HOST, free_port
from tests.support.waiting import PATIENCE


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def messages(self):
        return [json.loads(line) for line in self.text.splitlines()]


class Web:
    """Give `address` to a config server as its `http_addr`."""

    def __init__(self, tls=None):
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self._tls = tls

    def open(self, method, path, body=None, headers=None):
        if self._tls:
            link = http.client.HTTPSConnection(self.address, timeout=PATIENCE, context=self._tls)
        else:
            link = http.client.HTTPConnection(self.address, timeout=PATIENCE)
        link.request(method, path, body, {"Connection": "close"} | (headers or {}))
        return link.getresponse()

    def request(self, *arguments, **options):
        with self.open(*arguments, **options) as response:
            return Reply(response.status, response.headers, response.read().decode())

    def get(self, path, headers=None):
        return self.request("GET", path, headers=headers)

    def run(self, line, headers=None, **fields):
        return self.request(*order(line, headers, **fields))


def order(line, headers=None, **fields):
    body = json.dumps({"words": line.split(), **fields})
    return "POST", "/api/run", body, {"Content-Type": "application/json"} | (headers or {})
