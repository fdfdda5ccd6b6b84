"""A command may name a database that the servers lack while its key's slot is moving."""

from tests.support.idioms import transact


def test_move_and_copy_get_the_error_of_redis(lab):
    cluster = lab.start_steered("flat", spares=1)
    keys, client = cluster.keys_on(cluster.servers[0], 60), cluster.proxy.connect()
    client.pipeline(("SET", key, 1) for key in keys)
    cluster.begin_paused_move(0, 511, cluster.spares[0])
    plain = cluster.servers[1].connect()
    for key, number in zip(keys, (99999, 2**31), strict=False):
        plain.value("SET", key, 1)
        commands = [("MOVE", key, number), ("COPY", key, key, "DB", number), ("GET", key)]
        assert client.pipeline(commands) == plain.pipeline(commands)
        assert transact(client, *commands) == transact(plain, *commands)
