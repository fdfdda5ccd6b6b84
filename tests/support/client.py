"""A client that hides nothing: it sends what it is given and returns each reply's bytes."""

import socket

from tests.support import resp
from tests.support.ports import HOST
from tests.support.waiting import PATIENCE


class Client:
    def __init__(self, port, host=HOST, tls=None):
        self.socket = socket.create_connection((host, port), timeout=PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls is not None:
            self.socket = tls.wrap_socket(self.socket, server_hostname=host)
        self.stream = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        self.stream.close()
        self.socket.close()

    def write(self, data):
        # Unlike `sendall`, this gives the timeout to each step and not to the whole.
        rest = memoryview(data)
        while rest:
            rest = rest[self.socket.send(rest) :]

    def send(self, *commands):
        """Send commands, each a sequence of words, and read nothing."""
        self.write(b"".join(resp.encode(*command) for command in commands))

    def read(self):
        return resp.read_frame(self.stream)

    def read_many(self, count):
        return [self.read() for _ in range(count)]

    def read_to_end(self):
        """All that arrives until the other side closes the connection."""
        received = b""
        try:
            while chunk := self.stream.read1():
                received += chunk
        except ConnectionResetError:  # it closed with some of our bytes unread
            pass
        return received

    def call(self, *words):
        self.send(words)
        return self.read()

    def value(self, *words):
        """The decoded reply, which must not be an error."""
        return resp.decode(self.call(*words))

    def pipeline(self, commands):
        commands = list(commands)
        self.send(*commands)
        return self.read_many(len(commands))

    def fill(self, count, prefix="key", value="value"):
        """Store `count` keys, and return their names."""
        keys = [f"{prefix}:{number}".encode() for number in range(count)]
        for start in range(0, count, 1000):
            self.value(
                "MSET", *(word for key in keys[start : start + 1000] for word in (key, value))
            )
        return keys

    def info(self, *sections):
        lines = self.value("INFO", *sections).decode().splitlines()
        return dict(line.split(":", 1) for line in lines if line and not line.startswith("#"))
