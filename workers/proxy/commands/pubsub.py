"""Publishing and subscribing. `subscriber.py` explains where subscriptions live."""

from core.cluster.slots import RESERVED_PREFIX, is_reserved, key_slot
from core.commands.command import How
from core.protocol.resp import ReplyError, text
from workers.proxy.clients.client import Client
from workers.proxy.clients.gate import Claim
from workers.proxy.clients.session import Session
from workers.proxy.context import WorkerContext
from workers.proxy.execution.call import Call, Outcome, handles
from workers.proxy.pubsub.subscriber import push_frame
from workers.proxy.pubsub.subscriber_links import Subscription
from workers.proxy.runtime.tasks import Future
from workers.proxy.servers.slot import Slot
from workers.proxy.shared.counters import Counter

_CHANGES = {kind + verb for kind in (b"", b"p", b"s") for verb in (b"subscribe", b"unsubscribe")}


def refuse_reserved_channels(call: Call) -> None:
    """A message there could pass for a line of MONITOR, and a subscriber for a monitor."""
    if call.command.name in ("publish", "spublish"):
        channels = call.args[1:2]
    else:
        channels = call.args[1:] if call.command.name == "ssubscribe" else []
    if any(map(is_reserved, channels)):
        raise ReplyError(
            f"ERR channels that begin with {text(RESERVED_PREFIX)} belong to the proxy"
        )


@handles("publish", "spublish")
def publish(call: Call) -> Outcome:
    """A message never overtakes the client's earlier writes, which it may be announcing."""
    client, pipeline = call.client, call.client.pipeline
    follows_others = pipeline.unanswered and not pipeline.ends_with(call.command)
    if (
        call.is_queued
        or follows_others
        or call.worker.process.pending_subscriptions.may_concern(call.args[1])
    ):
        return _publish_alone(call)
    request, slot = pipeline.add(call.command, call.frame), _publishing_slot(call)
    call.worker.gate.admit(
        client, Claim((), [slot], ()), request, lambda: client.forward(request, slot)
    )
    return None


async def _publish_alone(call: Call) -> bytes:
    await call.worker.process.pending_subscriptions.wait_for([call.args[1]])
    slot = _publishing_slot(call)
    async with call.worker.gate.passage(Claim((), [slot], ())):
        return await call.client.lane.backends[slot.number].ask(call.frame)


def _publishing_slot(call: Call) -> Slot:
    """PUBLISH keeps to one master, so that messages keep their order. SPUBLISH spreads."""
    router = call.worker.router
    if call.command.name == "spublish":
        return router.slots[key_slot(call.args[1])]
    firsts = (span.first for span in router.topology.ranges)
    return router.slots[next((n for n in firsts if not call.client.lane.backends[n].fault), 0)]


def is_in_turn(client: Client, name: bytes) -> bool:
    """Changes of subscriptions run together. They wait for other requests, and others for them."""
    subscriber = client.session.subscriber
    changes = subscriber.changes if subscriber else 0
    return client.pipeline.unanswered == changes if name in _CHANGES else changes == 0


@handles(How.SUBSCRIBE)
def subscribe(call: Call) -> Outcome:
    session, kind = call.session, call.command.name.removesuffix("subscribe").encode()
    if session.subscriber is None:
        session.subscriber = call.worker.subscribers.create(call.client)
        call.worker.count(Counter.SUBSCRIBERS)
    added = [Subscription(kind, name) for name in call.args[1:]]
    confirmed = session.subscriber.add(added)
    call.worker.process.pending_subscriptions.expect(added, confirmed)
    _answer_when(call, confirmed)
    return None


@handles(How.UNSUBSCRIBE)
def unsubscribe(call: Call) -> Outcome:
    session, kind = call.session, call.command.name.removesuffix("unsubscribe").encode()
    if session.subscriber is None:
        names: list[bytes | None] = [*call.args[1:]] or [None]
        verb = kind + b"unsubscribe"
        return b"".join(push_frame([verb, name, 0], session.protocol) for name in names)
    named = [Subscription(kind, name) for name in call.args[1:]]
    _answer_when(call, session.subscriber.remove(kind, named))
    return None


def _answer_when(call: Call, confirmed: Future[None]) -> None:
    """The confirmations are pushes, so the request's own reply is empty, or an error."""
    request = call.client.pipeline.add(call.command, call.frame)
    call.client.adopt_session()

    def answer() -> None:
        subscriber = call.session.subscriber
        if subscriber is not None and not (subscriber.subscriptions or subscriber.changes):
            end_subscriptions(call.worker, call.session)
        call.client.adopt_session()
        try:
            confirmed.result()
        except ReplyError as error:
            request.fail(error.reply)
        else:
            request.finish(b"", False)

    confirmed.callbacks.append(answer)


def end_subscriptions(worker: WorkerContext, session: Session) -> None:
    if session.subscriber is not None:
        worker.subscribers.remove(session.subscriber)
        worker.count(Counter.SUBSCRIBERS, -1)
        session.subscriber = None
