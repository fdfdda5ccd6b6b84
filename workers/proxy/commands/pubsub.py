"""Publishing and subscribing. `subscriber.py` explains where subscriptions live."""

from core.slots import key_slot
from workers.proxy.board import Counter
from workers.proxy.clients.session import Session
from workers.proxy.commands.call import Call, Outcome, handles
from workers.proxy.routing.gate import Claim
from workers.proxy.routing.slot import Slot
from workers.proxy.servers.subscriber import Subscription, push_frame
from workers.proxy.services import Services


@handles("publish", "spublish")
def publish(call: Call) -> Outcome:
    """A message never overtakes the client's earlier writes, which it may be announcing."""
    client, slot = call.client, _publishing_slot(call)
    claim = Claim((), [slot], ())
    pipeline = client.pipeline
    if call.is_queued or (pipeline.unanswered and not pipeline.ends_with(call.command)):
        return _publish_alone(call, claim)
    request = pipeline.add(call.command, call.frame)
    call.proxy.gate.admit(client, claim, request, lambda: client.forward(request, slot))
    return None


async def _publish_alone(call: Call, claim: Claim) -> bytes:
    async with call.proxy.gate.passage(claim):
        return await call.client.lane.backends[claim.slots[0].number].ask(call.frame)


def _publishing_slot(call: Call) -> Slot:
    """PUBLISH keeps to one master, so that messages keep their order. SPUBLISH spreads."""
    router = call.proxy.router
    if call.command.name == "spublish":
        return router.slots[key_slot(call.args[1])]
    firsts = (span.first for span in router.topology.ranges)
    return router.slots[next((n for n in firsts if not call.client.lane.backends[n].fault), 0)]


@handles("subscribe")
async def subscribe(call: Call) -> bytes:
    session, kind = call.session, call.command.name.removesuffix("subscribe").encode()
    if call.client.closed:
        return b""
    if session.subscriber is None:
        session.subscriber = call.proxy.subscribers.create(call.client)
        call.proxy.count(Counter.SUBSCRIBERS)
    try:
        await session.subscriber.add([Subscription(kind, name) for name in call.args[1:]])
    finally:
        _settle(call)
    return b""


@handles("unsubscribe")
async def unsubscribe(call: Call) -> bytes:
    subscriber, kind = (
        call.session.subscriber,
        call.command.name.removesuffix("unsubscribe").encode(),
    )
    verb, protocol = kind + b"unsubscribe", call.session.protocol
    if subscriber is None:
        names: list[bytes | None] = [*call.args[1:]] or [None]
        return b"".join(push_frame([verb, name, 0], protocol) for name in names)
    named = [Subscription(kind, name) for name in call.args[1:]]
    if unwanted := named or [held for held in subscriber.subscriptions if held.kind == kind]:
        await subscriber.remove(unwanted)
        _settle(call)
        return b""
    return subscriber.confirmation(kind, b"unsubscribe", None)


def _settle(call: Call) -> None:
    subscriber = call.session.subscriber
    if subscriber is not None and not subscriber.subscriptions:
        end_subscriptions(call.proxy, call.session)
    call.client.adopt_session()


def end_subscriptions(proxy: Services, session: Session) -> None:
    if session.subscriber is not None:
        proxy.subscribers.remove(session.subscriber)
        proxy.count(Counter.SUBSCRIBERS, -1)
        session.subscriber = None
