"""Stopping a transaction in the middle of its commit, and looking at what it leaves."""

from tests.support.server import JOURNAL


class Wired:
    """Two groups, each behind a wire, and two proxies: only `slow` goes through the wires."""

    def __init__(self, lab, layout="db-per-slot", server_options=None, **settings):
        self.cluster = cluster = lab.start_cluster(layout, **server_options or {})
        self.wires = [lab.wire(server) for server in cluster.servers]
        groups = cluster.settings["groups"]
        for group, wire in zip(groups, self.wires, strict=True):
            group["master"] = wire.address
        self.slow_proxy = cluster.start_proxy(groups=groups)
        self.quick_proxy = cluster.start_proxy(**settings)
        self.slow, self.quick = self.slow_proxy.connect(), self.quick_proxy.connect()

    def commit_up_to(self, group, *commands, pattern=b"EXEC"):
        self.wires[group].hold_at(pattern)
        self.slow.send(["MULTI"], *commands, ["EXEC"])
        self.slow.read_many(1 + len(commands))
        self.wires[group].wait_until_holding()

    def finish(self, group):
        self.wires[group].release()
        return self.slow.read()


def journal_of(server, kind=b""):
    """Its fields of one kind, or all but the mark's, with their values."""
    with server.connect(3) as client:
        fields = client.value("HGETALL", JOURNAL)
    return {f: v for f, v in fields.items() if f.startswith(kind) and not f.startswith(b"mark:")}


def has_records(cluster):
    return any(journal_of(server, b"commit:") for server in cluster.servers)


def data_in(cluster):
    """Receipts stay in the journal for a while."""
    return {place for place in cluster.stored() if place[2] != JOURNAL}
