"""One group of servers in miniature, for generated histories of `decide`.

Data is a tuple of numbered writes. Servers stop, freeze, restart and lag as Redis does, and the
steps of `decide` act on them as the supervisor's do. The invariants are checked at each step.
"""

import itertools
from dataclasses import dataclass, field, replace

from core.layout import Layout
from core.topology import SlotRange, Topology
from workers.control.decide import (
    AskProxies,
    Crown,
    FailOver,
    Follow,
    Guard,
    Record,
    Trouble,
    View,
    decide,
)
from workers.control.observation import BEHIND_SECONDS, Facts, Observation
from workers.control.state import Group, Standing, State
from workers.control.supervisor import succeeded

TICK = 0.25
DOWN_TIME = 1.0
_LAG_TICKS = int(BEHIND_SECONDS / TICK)
_ids = (f"id{number}" for number in itertools.count())


@dataclass
class Node:
    address: str
    following: str = ""
    priority: int = 100
    run_id: str = field(default_factory=lambda: next(_ids))
    replid: str = field(default_factory=lambda: next(_ids))
    data: tuple = ()
    snapshot: tuple = ((), "")  # what a restart loads: data and replid
    silent_since: float | None = None
    is_cut: bool = False  # from its master, unknown to either
    link_up: bool = False
    linked_at: float | None = None
    user: str = ""  # that it logs in as
    users: tuple = ()  # that it knows
    offsets: tuple = ()  # as the probes saw them

    @property
    def answers(self):
        return self.silent_since is None


class World:
    def __init__(self, replicas):
        self.nodes = {f"n:{n}": Node(f"n:{n}", "n:0" if n else "") for n in range(replicas + 1)}
        self._first_roles = {address: node.following for address, node in self.nodes.items()}
        routes = Topology(1, Layout.FLAT, (SlotRange(0, 1023, "n:0"),))
        self.state = State(topology=routes, groups={"n:0": Group()})
        self.now = 0.0
        self.served = ()  # the data that clients last saw
        self.failovers = 0
        self.trouble = ""
        self.master_is_hidden = False  # from the config server alone
        self._hidden_since = 0.0
        self._writes = []  # when each was made, in seconds of service under the config server's eye
        self._service = 0.0
        self.restart_config_server()

    @property
    def master(self):
        return self.nodes[self.state.topology.masters[0]]

    @property
    def group(self):
        return self.state.groups[self.master.address]

    def restart_config_server(self):
        self._guarded, self._last_good = {}, Observation()

    def hide_master(self):
        self.master_is_hidden, self._hidden_since = True, self.now

    def freeze(self, node):
        node.silent_since = node.silent_since or self.now

    def restart(self, node, from_snapshot, forgets_role):
        """Its `masteruser` is kept, as by CONFIG REWRITE or in its memory."""
        following = self._first_roles[node.address] if forgets_role else node.following
        fresh = Node(node.address, following, node.priority, user=node.user)
        if from_snapshot:
            fresh.data, replid = fresh.snapshot = node.snapshot
            fresh.replid = replid if replid and following else fresh.replid
        self.nodes[node.address] = fresh

    def tick(self, steps):
        self.now += TICK
        self._serve()
        for node in self.nodes.values():
            self._replicate(node)
            if self._observe(node).facts:
                grew = not node.offsets or node.offsets[-1] <= len(node.data)
                node.offsets = (*node.offsets[-_LAG_TICKS:], len(node.data)) if grew else ()
        for _ in range(steps):
            if isinstance(self._take_step(), Trouble | AskProxies | None):
                break

    def _serve(self):
        master, group = self.master, self.group
        if master.answers and master.run_id == group.run_id and not group.promoting:
            assert not master.following, "clients are sent to a replica"
            self._service += 0 if self.master_is_hidden else TICK
            self.served = master.data = (*master.data, len(self._writes))
            self._writes.append(self._service)

    def _replicate(self, node):
        source = self.nodes.get(node.following)
        if source is None or not node.answers or (node.is_cut and node.link_up):
            return
        can_serve = source.answers and (source.link_up or not source.following)
        node.link_up = can_serve and not node.is_cut and node.user in ("", *source.users)
        if node.link_up:
            is_wiped = node.data and not source.data and node.user
            assert not is_wiped or self._holders() > 1, "the only data was wiped"
            node.data, node.replid, node.linked_at = source.data, source.replid, self.now

    def _holders(self):
        return sum(bool(node.data) for node in self.nodes.values())

    def _observe(self, node):
        earlier = node.offsets[0] if len(node.offsets) > _LAG_TICKS else 0
        if not node.answers:
            return Observation(None, self.now - node.silent_since)
        if self.master_is_hidden and node is self.master:
            return Observation(None, self.now - self._hidden_since)
        attached = (n for n in self.nodes.values() if n.following == node.address and n.link_up)
        facts = Facts(
            run_id=node.run_id,
            replid=node.replid,
            offset=len(node.data),
            following=node.following,
            link_up=node.link_up,
            link_down_for=-1 if node.linked_at is None else int(self.now - node.linked_at),
            priority=node.priority,
            replicas=tuple(n.address for n in attached),
            has_data=bool(node.data),
        )
        recent = node.offsets[-3] if len(node.offsets) > 2 else 0
        return Observation(facts, earlier_offset=earlier, recent_offset=recent)

    def _take_step(self):
        master, group = self.master, self.group
        seen = {address: self._observe(node) for address, node in self.nodes.items()}
        facts = seen[master.address].facts
        if facts and facts.is_master and facts.run_id == group.run_id:
            self._last_good = seen[master.address]
        guarded = (
            a for a, n in self.nodes.items() if self._guarded.get(a) == (n.run_id, group.run_id)
        )
        view = View(
            master.address, group, seen, DOWN_TIME, self._last_good, guarded=frozenset(guarded)
        )
        step = decide(view)
        if isinstance(step, AskProxies) and not master.answers:
            step = decide(replace(view, proxies_agree=True))
        self.trouble = step.text if isinstance(step, Trouble) else ""
        match step:
            case FailOver():
                self._fail_over(self.nodes[step.successor], seen[step.successor].facts)
            case Crown():
                master.following, master.replid = "", next(_ids)
                master.link_up, master.linked_at = False, None
            case Record():
                self.state = self.state.with_group(master.address, step.group)
            case Guard():
                self._guard(self.nodes[step.server])
            case Follow():
                self._follow(self.nodes[step.member])
        return step

    def _fail_over(self, successor, facts):
        old = self.master
        is_serving = old.answers and old.run_id == self.group.run_id and not self.group.promoting
        assert not is_serving, "a healthy master was deposed"
        # A master that came back with its old role has synced from a deposed one by itself.
        is_too_late = old.following == successor.address and old.link_up
        assert successor.priority or is_too_late, "a replica of priority 0 was chosen"
        if not is_too_late and (lost := set(self.served) - set(successor.data)):
            age = self._writes[self.served[-1]] - self._writes[min(lost)]
            assert age <= BEHIND_SECONDS + 2 * TICK, f"the successor lacks {age} s of writes"
        self.state = succeeded(self.state, old.address, successor.address, facts, Standing.DEPOSED)
        self.failovers += 1
        self.master_is_hidden, self._last_good = False, Observation()

    def _guard(self, node):
        if node is self.master:
            node.users = (self.group.run_id,)
        else:
            node.user = self.group.run_id
        self._guarded[node.address] = (node.run_id, self.group.run_id)

    def _follow(self, node):
        assert not self.group.promoting, "a server was repointed to one that may not stay master"
        self._guarded.pop(node.address, None)
        node.following, node.link_up = self.master.address, False
        node.user, node.users = self.group.run_id, ()
