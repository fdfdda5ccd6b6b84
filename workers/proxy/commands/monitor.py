"""MONITOR. `pubsub/monitors.py` explains where its lines come from."""

from core.messages.control import MASTER_SECONDS
from core.messages.topics import Topic
from core.protocol.resp import OK, ReplyError
from workers.proxy.execution.call import Call, handles


@handles("monitor")
async def monitor(call: Call) -> bytes:
    """Once it has answered, no command through this proxy goes unseen."""
    client, monitors = call.client, call.worker.monitors
    if call.is_queued:
        raise ReplyError("ERR MONITOR isn't allowed for DENY BLOCKING client")
    if call.session.is_monitor or client.closed:
        return b""  # Redis ignores a second one
    try:
        await monitors.add(client, is_confirmed=False).confirm({})
    except ReplyError:
        monitors.remove(client)
        raise
    question = [Topic.START_MONITOR, None]
    await call.worker.process.parent.ask(Topic.ASK_WORKERS, question, MASTER_SECONDS)
    if not client.closed:
        monitors.add(client)
        call.session.is_monitor = True
        client.adopt_session()
    return OK
