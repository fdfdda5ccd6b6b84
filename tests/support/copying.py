"""For tests of a move by replication: a target with replicas, and holding a move in a phase."""

from tests.support.ports import HOST
from tests.support.waiting import wait_until


def start_target(cluster, replicas=0, **options):
    """An empty master, followed by its replicas."""
    target = cluster.new_server(**options).start()
    options["replicaof"] = f"{HOST} {target.port}"
    followers = [cluster.new_server(**options).start() for _ in range(replicas)]
    wait_until(lambda: all(map(is_linked, followers)), "the target's replicas have synced")
    return target, *followers


def is_linked(server):
    return server.info("replication").get("master_link_status") == "up"


def phase(cluster):
    return (cluster.ctl("migrate status").get("replication") or {}).get("phase")


def begin_synced_move(cluster, source, target, last=255):
    """Leave the job paused before its cut, with the target following the source."""
    keys = max(len(source.stored()), 1)
    source.value("CONFIG", "SET", "rdb-key-save-delay", 300_000 // keys)
    order = cluster.config.begin(f"migrate 0 {last} {target.address} --by replication")
    wait_until(lambda: target.info("replication")["role"] == "slave", "the target follows")
    cluster.ctl("migrate pause")
    source.value("CONFIG", "SET", "rdb-key-save-delay", 0)
    wait_until(lambda: is_linked(target), "the target has the copy")
    assert phase(cluster) == "syncing"
    return order


def begin_dropping(cluster, target, last=255):
    """Leave the job paused just after its cut. It needs a few hundred keys."""
    order = cluster.config.begin(f"migrate 0 {last} {target.address} --by replication --rate 1")
    order.wait_for_line("Setslot Success")
    cluster.ctl("migrate pause")
    cluster.ctl("migrate rate 0")
    assert phase(cluster) == "dropping"
    return order


def finish(cluster):
    cluster.ctl("migrate resume")
    cluster.wait_for_migration()


def keys_of(server):
    return {key for _, key in server.stored()}
