"""Which servers are guarded: a master has its user, and a replica logs in as that user."""

import contextlib
from collections.abc import Collection, Mapping
from typing import NamedTuple

from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.errors import Refused
from workers.control.servers import replication
from workers.control.servers.facts_reader import Depth
from workers.control.servers.observation import Facts, Observation

_STEP_SECONDS = 1.0


class _Login(NamedTuple):
    run_id: str
    master_run_id: str
    user: str


class Guards:
    def __init__(self, cluster: Cluster) -> None:
        self.unsaved: dict[str, str] = {}  # replicas that would restart unguarded, with the cause
        self._cluster = cluster
        self._users: dict[str, tuple[str, str]] = {}  # by master: the name wanted, and that made
        self._logins: dict[str, _Login] = {}  # by replica

    def user(self, master: str) -> str:
        """Nothing if failover is off, or the master does not permit a user."""
        return self._users.get(master, ("", ""))[1]

    def guarded(self, master: str, seen: Mapping[str, Observation]) -> frozenset[str]:
        if (ours := seen[master].facts) is None:
            return frozenset()
        wanted, user = self._users.get(master, ("", ""))
        is_lost = user and ours.users is not None and user not in ours.users  # as by ACL LOAD
        replicas = (
            address
            for address, observed in seen.items()
            if (facts := observed.facts) and address != master and not facts.is_master
            if self._logins.get(address) == (facts.run_id, ours.run_id, user)
        )
        return frozenset([*replicas, *[master] * (wanted == _user_for(ours) and not is_lost)])

    async def guard_master(self, master: str, facts: Facts) -> None:
        cluster, wanted = self._cluster, _user_for(facts)
        with cluster.servers.connect(master, _STEP_SECONDS) as server:
            if (await server.info("server"))["run_id"] != facts.run_id:
                raise Refused("the master has restarted")
            made = await replication.create_user(server, wanted, cluster.servers.password)
        self._users[master] = (wanted, made)
        await cluster.monitor.refresh([master], _STEP_SECONDS, Depth.FULL)

    def keep_only(self, servers: Collection[str]) -> None:
        """The replicas of a group that leaves are released, and must be guarded anew on return."""
        self._logins = {a: login for a, login in self._logins.items() if a in servers}

    def note_login(self, address: str, facts: Facts, master: Facts, user: str, cause: str) -> None:
        """`cause` says why the login could not be saved, if so."""
        self._logins[address] = _Login(facts.run_id, master.run_id, user)
        self.unsaved.pop(address, None)
        if user and cause:
            self.unsaved[address] = cause


async def release_replicas(cluster: Cluster, master: str) -> None:
    """A group that leaves the cluster must be able to sync without the config server."""
    group = cluster.state.groups.get(master)
    for member in group.members if group else ():
        with contextlib.suppress(ReplyError), cluster.servers.connect(member, _STEP_SECONDS) as one:
            await replication.unguard(one, cluster.servers.password)


def _user_for(master: Facts) -> str:
    return replication.guard_user(master.run_id, master.settings_saves)
