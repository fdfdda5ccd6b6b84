"""The proxy over three servers is indistinguishable from one plain server.

Set REDISPROXY_SEEDS to a number to try more seeds than usual.
"""

import os

import pytest

from tests.support import resp
from tests.support.differential.catalogue import PRELUDE, TAGS
from tests.support.differential.generator import Generator

SEEDS = range(int(os.environ.get("REDISPROXY_SEEDS", "2")))
PIPELINES = 80

NOT_GENERATED = {
    "fcall": "needs a library on every master",
    "fcall_ro": "needs a library on every master",
    "migrate": "breaks the placement",
    "move": "names a database",
    "pfdebug": "internal",
    "restore-asking": "internal",
    "watch": "holds state",
}


@pytest.fixture(scope="module")
def reference_server(shared_lab):
    return shared_lab.server().start()


@pytest.fixture
def reference(reference_server):
    reference_server.value("FLUSHALL")
    return reference_server


@pytest.mark.both_layouts
@pytest.mark.parametrize("protocol", [2, 3], ids=["resp2", "resp3"])
@pytest.mark.parametrize("seed", SEEDS)
def test_same_replies_and_same_data(cluster, proxy, reference, protocol, seed):
    generator = Generator(f"{seed} {protocol} {cluster.layout}", cluster.layout)
    proxied, plain = proxy.connect(protocol), reference.connect(protocol)
    assert proxied.pipeline(PRELUDE) == plain.pipeline(PRELUDE)

    for _ in range(PIPELINES):
        commands = generator.pipeline()
        requests = [command.words for command in commands]
        replies = zip(commands, proxied.pipeline(requests), plain.pipeline(requests), strict=True)
        for (words, normalise), got, expected in replies:
            assert normalise(got) == normalise(expected), [word[:60] for word in words]

    expected = {cluster.place(key, db): digest for (db, key), digest in digests(reference).items()}
    assert len(expected) > 20
    assert expected == {
        (server, *entry): digest
        for server in cluster.servers
        for entry, digest in digests(server).items()
    }


def digests(server):
    """For each (database, key), a hash of the value and of whether it expires."""
    client, found = server.connect(), {}
    for database, key in server.stored():
        replies = client.pipeline([("SELECT", database), ("DEBUG", "DIGEST-VALUE", key)])
        found[database, key] = resp.decode(replies[1])
    return found


def test_generated_keys_reach_every_server(cluster):
    assert {cluster.owner(b"{%b}" % tag) for tag in TAGS} == set(cluster.servers)


def test_every_keyed_command_of_redis_7_is_generated(reference):
    generator = Generator(0, "flat")
    generated = set()
    for _ in range(20_000):
        words = [word.lower() for word in generator.command().words[:2]]
        generated |= {words[0], b"|".join(words)}

    missing = {name.decode() for name in keyed_commands(reference.connect(3)) - generated}
    assert missing == NOT_GENERATED.keys()


def keyed_commands(client):
    """The names of those that Redis 7.0 has, leaving out pub/sub and all that can block."""
    names = set()
    for command in client.value("COMMAND"):
        for name, _, flags, *_, key_specs, _ in command[-1] or [command]:
            if key_specs and not {b"blocking", b"pubsub"} & set(flags):
                since = client.value("COMMAND", "DOCS", name)[name][b"since"]
                if tuple(map(int, since.split(b"."))) < (7, 1):
                    names.add(name)
    return names
