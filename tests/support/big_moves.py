"""Stops the move of a big key between groups at a chosen point."""

from tests.support.big_keys import BIG_KEYS
from tests.support.contents import YEAR_2200
from tests.support.resp import decode
from tests.support.waiting import wait_until

# What the proxy sends at each point of a move of the list: to the source (0) or the destination.
A_PIECE = (1, rb"\n4000x")
PARKING = (0, rb"'rename', ARGV\[4\], parked")
NAMING = (1, rb"give_name\(scratch")
FINISHING = (0, rb"forget\(\) return its_holder")


def write_big(client, kind, key):
    for reply in client.pipeline([*BIG_KEYS[kind](key), ("EXPIREAT", key, YEAR_2200)]):
        decode(reply)


class Wired:
    """A list to move, and a proxy whose requests can be held on their way."""

    def __init__(self, lab, cluster, **settings):
        self.cluster = cluster
        self.wires = [lab.wire(server) for server in cluster.servers]
        groups = cluster.settings["groups"]
        groups = [g | {"master": wire.address} for g, wire in zip(groups, self.wires, strict=True)]
        self.proxy = cluster.start_proxy(groups=groups, **settings)
        self.mover, self.other = self.proxy.connect(), self.proxy.connect()
        self.source, self.destination = cluster.key_on_each()[:2]
        write_big(self.other, "list", self.source)
        self.elements = self.other.value("LRANGE", self.source, 0, -1)

    def hold(self, point, name=None):
        """Sends the command `name` if there is one, or else lets the held request go on."""
        former, self.wire = getattr(self, "wire", None), self.wires[point[0]]
        self.wire.hold_at(point[1])
        if name:
            self.mover.send((name, self.source, self.destination))
        else:
            former.release()
        self.wire.wait_until_holding()

    def hold_parked(self, name="RENAME"):
        """A write just before the key is parked makes the proxy copy it again."""
        self.hold(PARKING, name)
        self.other.value("RPUSH", self.source, "late")
        self.elements.append(b"late")
        self.hold(A_PIECE)

    def assert_only_in(self, key):
        wanted = {self.cluster.place(key)}
        wait_until(lambda: self.cluster.stored() == wanted, f"only {key} is left")
        server, database, _ = self.cluster.place(key)
        with server.connect() as client:
            client.value("SELECT", database)
            assert (client.value("LRANGE", key, 0, -1) == self.elements) is True
            assert abs(client.value("EXPIRETIME", key) - YEAR_2200) < 60
