"""Servers that share the slots, and where the design says that each key belongs among them."""

import itertools
import re
import zlib

from tests.support.resp import to_bytes

SLOTS = 1024
LAYOUTS = ("db-per-slot", "flat")


def slot_of(key):
    key = to_bytes(key)
    tag = re.search(rb"\{(.*?)\}", key, re.DOTALL)
    return zlib.crc32(tag[1] if tag else key) % SLOTS


class Cluster:
    """The slots are divided evenly among `servers`, in order."""

    def __init__(self, lab, servers, layout):
        self.servers = servers
        self.layout = layout
        self._lab = lab
        bounds = [SLOTS * index // len(servers) for index in range(len(servers) + 1)]
        self._slots = dict(zip(servers, map(range, bounds, bounds[1:]), strict=True))

    @property
    def settings(self):
        """What a proxy's file says about this cluster."""
        groups = [
            {"slots": [slots[0], slots[-1]], "master": server.address}
            for server, slots in self._slots.items()
        ]
        return {"layout": self.layout, "groups": groups}

    def start_proxy(self, **settings):
        return self._lab.proxy(**self.settings | settings).start()

    def owner(self, key):
        return next(server for server, slots in self._slots.items() if slot_of(key) in slots)

    def place(self, key, selected=0):
        """The (server, database, key) of a key that a client in database `selected` writes."""
        return self.owner(key), selected if self.layout == "flat" else slot_of(key), to_bytes(key)

    def stored(self):
        """Every (server, database, key) that exists, by the servers' own account."""
        return {(server, *entry) for server in self.servers for entry in server.stored()}

    def keys_on(self, server, count, prefix="key"):
        """Names that belong to `server`, each in another slot."""
        by_slot = {}
        for number in itertools.count():
            key = f"{prefix}:{number}"
            if self.owner(key) is server:
                by_slot.setdefault(slot_of(key), key)
            if len(by_slot) == count:
                return list(by_slot.values())
        raise AssertionError

    def key_on(self, server, prefix="key"):
        return self.keys_on(server, 1, prefix)[0]

    def key_on_each(self, prefix="key"):
        return [self.key_on(server, prefix) for server in self.servers]
