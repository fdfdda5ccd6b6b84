"""Things that clients do in several steps."""

from tests.support.waiting import wait_until


def transact(client, *commands):
    """EXEC's reply, as bytes."""
    return client.pipeline([["MULTI"], *commands, ["EXEC"]])[-1]


def scan_pages(clients, *options):
    """Each page's keys. The clients take turns with the one cursor."""
    cursor, turn = None, 0
    while cursor != b"0":
        cursor, keys = clients[turn % len(clients)].value("SCAN", cursor or 0, *options)
        assert int(cursor) < 2**53
        turn += 1
        yield keys


def scan_all(clients, *options):
    return [key for page in scan_pages(clients, *options) for key in page]


def wait_for_blocked(service, count):
    with service.connect() as client:
        wait_until(
            lambda: client.info("clients")["blocked_clients"] == str(count),
            f"{count} clients are blocked on {service}",
        )


def two_keys(cluster, distance, prefix="key"):
    """Names in one `slot`, in two slots of one `group`, or in two groups of the `cluster`."""
    return {
        "slot": [f"{{{prefix}}}:a", f"{{{prefix}}}:b"],
        "group": cluster.keys_on(cluster.servers[0], 2, prefix),
        "cluster": cluster.key_on_each(prefix)[:2],
    }[distance]
