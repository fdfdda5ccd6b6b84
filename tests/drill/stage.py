"""The cluster as an event sees it."""

import contextlib
import json
import os
import signal
import time
from datetime import datetime
from typing import NamedTuple

from tests.drill.audit import LAST_MOMENT, Outcome, Window
from tests.drill.blocks import (
    BLOCK,
    PIN,
    PIN_BLOCK,
    PINNED,
    blocks_in,
    slots_of,
    with_pinned_blocks,
)
from tests.support.config_server import Refused
from tests.support.faults import inflict, standings
from tests.support.server import Server
from tests.support.service import Service
from tests.support.waiting import wait_until

DOWN_TIME = 1
KEEPALIVE_TIME = 2
GROUPS, REPLICAS = 2, 2
_PIN_SHARE = 0.4  # of the moves
_CHANGING = ("adding", "removing")


class Group(NamedTuple):
    master: Server
    replicas: list
    blocks: frozenset  # with those on their way from or to it
    is_target: bool

    @property
    def servers(self):
        return [self.master, *self.replicas]


class Stage:
    def __init__(self, lab, cluster, load, dice):
        self.cluster = cluster
        self.load = load
        self.dice = dice
        self.config = cluster.config
        self.services = [service for service in lab.services if isinstance(service, Service)]
        self.groups = []  # as of the last `survey`
        self.outcomes = []
        self.pin_changes = 0
        self.prober = load.probers[cluster.proxy]
        self._by_address = {service.address: service for service in self.services}
        self._ready = set()  # processes
        self._diary = lab.directory / "drill.log"
        for service in self.services:
            self.note(f"{service} is in {service.directory.name}")

    @property
    def outcome(self):
        return self.outcomes[-1]

    def note(self, text):
        with self._diary.open("a") as diary:
            print(f"{datetime.now():%H:%M:%S.%f}"[:-3], text, file=diary)

    def begin(self, kind):
        self.survey()
        self.prober = self.load.probers[self.cluster.proxy]
        moving = self.is_migrating(), self._pin() in _CHANGING
        self.outcomes.append(Outcome(kind, time.monotonic(), *moving))
        self.note(f"EVENT {len(self.outcomes)}, {kind}: {self.groups}; {self.config} is active")

    def survey(self):
        routes, pin = self._routes(), self._pin()
        self.groups = []
        for master, replicas in standings(self.config).items():
            blocks = {b for route in routes if master in route[2:] for b in blocks_in(*route[:2])}
            gets_slots = any(source and target == master for *_, target, source in routes)
            gets_keys = pin == ("adding" if PIN_BLOCK in blocks else "removing")
            self.groups.append(
                Group(
                    self._by_address[master],
                    [self._by_address[replica] for replica in replicas],
                    with_pinned_blocks(blocks, pin),
                    gets_slots or gets_keys,
                )
            )

    def pick_group(self):
        return self.groups[int(self.dice.random() * len(self.groups))]

    def pick_fault(self):
        return self.dice.choice(("kill", "freeze"))

    def linger(self, shortest, longest):
        """A delay that is part of the fault."""
        time.sleep(self.dice.uniform(shortest, longest))

    def harm(self, fault, service):
        self.note(f"{fault} {service}")
        inflict(fault, service)

    def crash(self, fault, group, master=None):
        """Harm a group's master, which may cost the group its last writes."""
        began = time.monotonic()
        self.harm(fault, master or group.master)
        self._open_window(group, began)

    def cut_power(self, services):
        """All stop before any ends, so that none sees another go."""
        running = [service for service in services if service.process.poll() is None]
        self.note(f"cut the power of {running}")
        began = time.monotonic()
        for service in running:
            os.killpg(service.pid, signal.SIGSTOP)
        for group in self.groups:
            if group.master in running:
                self._open_window(group, began)
        for service in running:
            service.kill()

    def boot(self, services):
        for service in services:
            self.note(f"boot {service}")
            service.launch()
            self.linger(0, 0.15)

    def masters(self):
        return {server for route in self._routes() for server in route[2:] if server}

    def wait_until_replaced(self, *masters, configs=None):
        """`configs` are those that can be asked, if the active one may change."""

        def is_replaced(config):
            self.config = config
            with contextlib.suppress(Refused, ConnectionError, EOFError):
                return self.masters().isdisjoint(master.address for master in masters)

        asked = configs or [self.config]
        wait_until(_slowly(lambda: any(map(is_replaced, asked))), f"{masters} is replaced")
        self.note(f"{masters} is replaced")

    def wait_until_behind(self, replica):
        def is_behind():
            return any(g.get(replica.address) == "behind" for g in standings(self.config).values())

        wait_until(_slowly(is_behind, 0.3), f"{replica} is behind")

    def others(self, config):
        return [other for other in self.cluster.configs if other is not config]

    def is_migrating(self):
        return any(source for *_, source in self._routes()) or self._pin() in _CHANGING

    def move_if_idle(self):
        """Begin a migration or a change of the pin, slowly enough for a fault to hit it."""
        kind, share = self.dice.random(), self.dice.random()
        if self.config.ctl("migrate status")["state"] != "idle":
            return
        self.delete_old_copies()
        if kind < _PIN_SHARE:
            self._change_pin()
        else:
            self._migrate(share)

    def _change_pin(self):
        line = f"pin remove {PIN}" if self._pin() else f"pin add {PIN} {PINNED}"
        self._begin_job(line, "The pins are in force")
        self.pin_changes += 1

    def _migrate(self, share):
        """A block of slots leaves the group that has most, so that no group runs out of them."""
        owners = self._owners()
        poor, *_, rich = sorted(dict.fromkeys(owners.values()), key=list(owners.values()).count)
        blocks = [block for block, master in owners.items() if master == rich]
        first = blocks[int(share * len(blocks))] * BLOCK
        self._begin_job(f"migrate {first} {first + BLOCK - 1} {poor}", "Setslot Success")

    def _begin_job(self, line, has_begun):
        self.note(line)
        order = self.config.begin(f"{line} --rate 50")
        order.wait_for_line(has_begun)
        order.close()

    def delete_old_copies(self):
        """As `check` advises, after every disk of a group has lost the end of a move."""
        if any("old copies" in event["text"] for event in self.config.history("trouble")):
            for server, database, key in self.old_copies():
                self.note(f"delete {key} from database {database} of {server}")
                with server.connect() as client:
                    client.pipeline([("SELECT", database), ("DEL", key)])

    def old_copies(self):
        """The (server, database, key) of each key that is not where it belongs."""
        owners, pin, is_flat = self._owners(), self._pin(), self.cluster.layout == "flat"
        return [
            (self._by_address[master], database, key)
            for master in set(owners.values())
            for database, key in self._by_address[master].stored()
            for slot in slots_of(key.decode(), pin)
            if not key.startswith(b"__redisproxy__:")
            if owners[slot // BLOCK] != master or not (is_flat or database == slot)
        ]

    def promote(self, replica, master):
        self.note(f"promote {replica} as {master}")
        self.config.ctl("promote", replica.address, "as", master.address)

    def wait_until_healthy(self):
        for service in self.services:
            if service.process not in self._ready:
                self._ready.add(service.wait_until_ready().process)
        wait_until(_slowly(self._is_healthy, 0.15), "every replica, proxy and standby is in sync")

    def describe(self):
        """What each config server says, for a failure's report."""
        said = []
        for config in self.cluster.configs:
            try:
                if config.process.poll() is None:
                    config.thaw()
                said.append(f"{config}: {standings(config)} {config.ctl('group')['troubles']}")
            except (Refused, OSError, EOFError) as error:
                said.append(f"{config}: {error}")
        return "; ".join(said)

    def _is_healthy(self):
        # The servers first, since the console's answer costs far more.
        settled = {s.address for s in self.services if isinstance(s, Server) and _is_settled(s)}
        if len(settled) < GROUPS * REPLICAS:
            return False
        self.config = self.cluster.config
        if "etcd" not in self.config.settings:
            states = [json.loads(config.state_file.read_text()) for config in self.cluster.configs]
            if states[0] != states[1]:
                return False
        try:
            groups, proxies = (
                self.config.ctl("group")["groups"],
                self.config.ctl("proxy")["proxies"],
            )
        except Refused:  # the lead has changed hands
            return False
        in_sync = {
            replica["address"]
            for group in groups
            for replica in group["replicas"]
            if replica["state"] == "synced" and replica["address"] in settled
        }
        connected = sum(proxy["connected"] for proxy in proxies)
        return len(in_sync) == GROUPS * REPLICAS and connected == len(self.cluster.proxies)

    def _open_window(self, group, began):
        self.outcome.crashes.append(Window(began - LAST_MOMENT, time.monotonic(), group.blocks))

    def _pin(self):
        """Its state, or None."""
        return next((pin["state"] for pin in self.config.ctl("pin list")["pins"]), None)

    def _owners(self):
        routes = self._routes()
        return {b: master for first, last, master, _ in routes for b in blocks_in(first, last)}

    def _routes(self):
        groups = self.config.ctl("export")["cluster"]["groups"]
        return [(*group["slots"], group["master"], group["migrate"]) for group in groups]


def _is_settled(replica):
    """After a full sync its AOF is of no use until it has been written anew."""
    try:
        with replica.connect() as client:
            info = client.info("persistence") | client.info("replication")
    except (ConnectionResetError, BrokenPipeError, EOFError):  # a deposed master drops its clients
        return False
    writing = "1" in (info["aof_rewrite_in_progress"], info["aof_rewrite_scheduled"])
    return info.get("master_link_status") == "up" and not writing


def _slowly(condition, pause=0.04):
    """Asking the console a hundred times a second would be most of a round's work."""
    return lambda: condition() or time.sleep(pause)
