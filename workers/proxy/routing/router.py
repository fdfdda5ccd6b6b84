"""A worker's routing table, and the shared connections that follow from it."""

from typing import Final, final

from mypy_extensions import i64

from core.cluster.layout import Layout
from core.cluster.pins import changed_pin
from core.cluster.placement import Placement, placement_for
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import Topology
from core.protocol.resp import ReplyError
from workers.proxy.routing.cache import Cache
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.backend import Backend
from workers.proxy.servers.dialer import Dialer
from workers.proxy.servers.request import Request, WriteListener
from workers.proxy.servers.slot import Slot
from workers.proxy.servers.strays import clear_strays
from workers.proxy.shared.meter import Meter

LOADING: Final = "LOADING the proxy is waiting for its routing table"
LAST_SHARED_LANE: Final = 3  # see Lane
_UNVETTED: Final = ("kill", "replica", "replica reads")  # these are busy, or not masters


def kind_of(protocol: int, selected: int) -> int:
    """The same for lanes on which a request gets the same reply."""
    return 4 * selected + protocol


@final
class Lane:
    """The routes for clients with one RESP version and one selected database.

    Lanes with the same `number` have the same links. That of a shared lane is its RESP version.
    """

    def __init__(self, protocol: int, selected: int, number: int) -> None:
        self.protocol: i64 = protocol
        self.selected = selected
        self.number: i64 = number
        self.kind = kind_of(protocol, selected)
        self.own: dict[tuple[str, str], Backend] = {}  # those that no other lane has
        self.placement: Placement = placement_for((), selected)
        self.backends: list[Backend] = []  # by slot
        self.replicas: list[Backend | None] = [None] * SLOT_COUNT  # by slot, for reads
        self.by_address: dict[str, Backend] = {}
        self.first_database: i64 = 0
        self.database_step: i64 = 0

    def database(self, slot: i64) -> i64:
        return self.first_database + slot * self.database_step

    def send(self, request: Request, slot: Slot, backend: Backend) -> None:
        request.slot = slot
        slot.in_flight += 1
        request.database = self.database(slot.number)
        backend.send(request)

    def reader(self, slot: i64, newer_than: i64) -> Backend:
        """The slot's replica if it is fresh enough, else its master."""
        replica = self.replicas[slot]
        return (
            replica
            if replica is not None and replica.fresh_as_of > newer_than
            else self.backends[slot]
        )


@final
class Router:
    def __init__(self, dialer: Dialer) -> None:
        self.dialer = dialer
        self.meter = Meter()
        self.slots = [Slot(number, self.meter.ungrouped) for number in range(SLOT_COUNT)]
        self.ready = False
        self.read_only = False
        self.cut_off: tuple[str, ...] = ()  # see Routes
        self.orders_writes = False  # see write_order.py
        self.cache: Cache | None = None
        self.replica_lag: i64 = 0  # the most that is tolerated; 0 if reads stay on the masters
        self.write_listeners: list[WriteListener] = []
        self._replicas: dict[str, list[str]] = {}  # that are read from, by master
        self.servers: list[str] = []  # the masters, and those that are about to be
        self.changes = 0  # of who owns what
        self.pin_changes = 0
        self.next_routes: Future[None] = Future()
        self._topology: Topology | None = None
        self._bits: dict[str, int] = {}
        self._lanes: dict[tuple[int, int], Lane] = {}  # by number and selected database
        self._last_lane = LAST_SHARED_LANE
        self._backends: dict[tuple[str, int, int, str], Backend] = {}
        dialer.loop.every(0.1, self._check_deadlines)

    @property
    def topology(self) -> Topology:
        if self._topology is None:
            raise ReplyError(LOADING)
        return self._topology

    @property
    def layout(self) -> Layout:
        return self.topology.layout

    def apply(self, topology: Topology, held: frozenset[int], joining: tuple[str, ...]) -> None:
        """Route by `topology`, and let no new request into the `held` slots."""
        old = self._topology
        changed = old is None or not topology.places_like(old)
        if old is not None and topology.pins != old.pins:
            self.pin_changes += 1
            for slot in self.slots:
                slot.moves += 1
        filling = _filled_by_pin(topology)
        self._topology = topology
        self.ready = True
        self.read_only = topology.mirror is not None and topology.mirror.read_only
        if self.orders_writes != (topology.mirror is not None and topology.mirror.writes_both):
            self.orders_writes = not self.orders_writes
            for slot in self.slots:
                slot.lane = 2 if self.orders_writes else 0
        self.dialer.run_ids = topology.run_ids
        for span in topology.ranges:
            for number in span.slots:
                slot = self.slots[number]
                held_since = (slot.held_since or self.dialer.loop.now) if number in held else 0
                slot.meter = self.meter.group(span.master)
                slot.route(
                    span.master, span.source, held_since, bool(span.source) or number in filling
                )
        self.servers = list(dict.fromkeys([*topology.masters, *joining]))
        self.dialer.masters = self.servers
        applied, self.next_routes = self.next_routes, Future()
        applied.resolve(None)
        if changed:
            self.changes += 1
            self._replicas = {}
            self._bits = {master: 1 << at % 62 for at, master in enumerate(topology.masters)}
            for lane in self._lanes.values():
                self._lay(lane)
            masters = set(topology.masters)
            for key in [key for key in self._backends if key[0] not in masters]:
                self._backends.pop(key).retire()

    def placement(self, selected: int) -> Placement:
        return placement_for(() if self._topology is None else self._topology.pins, selected)

    def slot_of(self, key: bytes, selected: int) -> Slot:
        return self.slots[self.placement(selected).slot(key)]

    def lane(self, protocol: int, selected: int) -> Lane:
        lane = self._lanes.get((protocol, selected))
        return self._add_lane(Lane(protocol, selected, protocol)) if lane is None else lane

    def open_lane(self, protocol: int, selected: int) -> Lane:
        """One with links of its own, for bulk data. They open when they are first used."""
        self._last_lane += 1
        return self._add_lane(Lane(protocol, selected, self._last_lane))

    def close_lane(self, lane: Lane) -> None:
        del self._lanes[lane.number, lane.selected]
        for key in [key for key in self._backends if key[1] == lane.number]:
            self._backends.pop(key).hang_up()

    def admin_backend(self, address: str, purpose: str = "tools") -> Backend:
        """A RESP2 connection for the proxy's own questions. It may be in any database.

        Each `purpose` has its own, so that one which waits or blocks holds up no other.
        """
        return self._backend(address, 2, 2, 0, purpose)

    def bit(self, address: str) -> int:
        """For a set of masters in one word, good until `changes` grows. Over 62, some share one."""
        return self._bits.get(address, 0)

    def listen_for_writes(self, listener: WriteListener, wanted: bool) -> None:
        self.write_listeners[:] = [other for other in self.write_listeners if other != listener]
        if wanted:
            self.write_listeners.append(listener)

    def read_from(self, master: str, replicas: dict[str, int]) -> None:
        """Spread the master's slots over these replicas, each with its `fresh_as_of`."""
        if self._replicas.get(master, []) != sorted(replicas):
            self._replicas[master] = sorted(replicas)
            for lane in self._lanes.values():
                self._lay_replicas(lane)
        for (address, _, _, purpose), backend in self._backends.items():
            if purpose == "replica reads" and address in replicas:
                backend.fresh_as_of = replicas[address]

    def drop_replica(self, address: str) -> None:
        for master, replicas in list(self._replicas.items()):
            if address in replicas:
                self.read_from(master, {})
        for key in [
            key for key in self._backends if (key[0], key[3]) == (address, "replica reads")
        ]:
            self._backends.pop(key).hang_up()

    def _add_lane(self, lane: Lane) -> Lane:
        self._lanes[lane.number, lane.selected] = lane
        if self.ready:
            self._lay(lane)
        return lane

    def _lay_replicas(self, lane: Lane) -> None:
        readers = {
            master: [self._backend_of(lane, address, "replica reads") for address in replicas]
            for master, replicas in self._replicas.items()
        }
        for slot in self.slots:
            choice = readers.get(slot.master)
            lane.replicas[slot.number] = choice[slot.number % len(choice)] if choice else None

    def _lay(self, lane: Lane) -> None:
        layout = self.layout
        lane.placement = self.placement(lane.selected)
        lane.first_database = layout.database(0, lane.selected)
        lane.database_step = layout.database(1, lane.selected) - lane.first_database
        lane.by_address = {
            address: self._backend_of(lane, address, "clients") for address in self.topology.masters
        }
        for address, backend in lane.by_address.items():
            backend.bit = self.bit(address)
        lane.backends = [lane.by_address[slot.master] for slot in self.slots]
        self._lay_replicas(lane)

    def _backend_of(self, lane: Lane, address: str, purpose: str) -> Backend:
        highest = self.layout.databases(lane.selected)[-1]
        backend = self._backend(address, lane.number, lane.protocol, highest, purpose)
        if lane.number > LAST_SHARED_LANE:
            lane.own[address, purpose] = backend
            backend.is_bulk = True
            shared = self._backends.get((address, lane.protocol, highest, purpose))
            backend.fresh_as_of = 0 if shared is None else shared.fresh_as_of
        return backend

    def _backend(
        self, address: str, lane: int, protocol: int, database: int, purpose: str
    ) -> Backend:
        key = (address, lane, database, purpose)
        if key not in self._backends:
            vet = purpose not in _UNVETTED
            self._backends[key] = Backend(
                self.dialer, address, protocol, database, vet, self._on_stray
            )
        return self._backends[key]

    def _check_deadlines(self) -> None:
        for backend in list(self._backends.values()):
            backend.check_deadline()

    def _on_stray(self, address: str, request: Request, database: int) -> None:
        clear_strays(self.dialer.loop, lambda: self.admin_backend(address), request, database)


def _filled_by_pin(topology: Topology) -> range:
    """The slots to which keys are moving because a pin has changed."""
    if topology.former_pins is None:
        return range(0)
    pin, gains = changed_pin(topology.former_pins, topology.pins)
    return range(pin.slot, pin.slot + 1) if gains else range(SLOT_COUNT)
