"""Takes an invalidation to its client. After REDIRECT, that may be one of another worker."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from core.messages.control import MASTER_SECONDS
from core.messages.topics import Topic
from workers.proxy.clients.client import Client
from workers.proxy.pubsub.subscriber import MAX_UNREAD, push_frame
from workers.proxy.runtime.channel import Channel
from workers.proxy.runtime.loop import Loop
from workers.proxy.runtime.tasks import Task, sleep

log = logging.getLogger(__name__)

CHANNEL = b"__redis__:invalidate"
_MAX_BATCH = 2**20  # a longer one becomes an invalidation of all
_COST_OF_A_KEY = 64
_TRIES = 5  # a client is in no worker while it is handed over
_RETRY_SECONDS = 0.1

Keys = list[bytes] | None  # None is all


def send_invalidation(client: Client, keys: Keys, is_redirected: bool = False) -> None:
    session = client.session
    if keys is not None and session.user is not None:
        keys = list(filter(session.user.may_name, keys))
    if keys == [] or not session.authenticated:
        return
    if session.protocol == 3:
        frame = push_frame([b"invalidate", keys], 3)
    elif is_redirected and session.subscriber and session.subscriber.subscriptions:
        frame = push_frame([b"message", CHANNEL, keys], 2)
    else:
        return  # RESP2 has no other way to say it
    session.invalidation_bytes = min(session.invalidation_bytes, client.unsent) + len(frame)
    if session.invalidation_bytes - len(frame) <= MAX_UNREAD:
        client.push(frame)
    elif not client.closed:
        log.warning("closing client %d, which does not read its invalidations", session.id)
        client.close()


@dataclass(slots=True)
class _Batch:
    keys: Keys = field(default_factory=list)
    size: int = 0
    on_missing: set[Callable[[int], None]] = field(default_factory=set)


class Redirects:
    def __init__(self, loop: Loop, parent: Channel) -> None:
        self._loop = loop
        self._parent = parent
        self._targets: dict[int, Client] = {}  # of this worker, by id
        self._batches: dict[int, _Batch] = {}  # for those of others; each has a task that sends it

    def add_target(self, client: Client) -> None:
        client.session.is_redirect_target = True
        self._targets[client.session.id] = client

    def remove_target(self, client: Client) -> None:
        self._targets.pop(client.session.id, None)

    def send(self, target: int, keys: Keys, on_missing: Callable[[int], None]) -> None:
        if target in self._targets:
            send_invalidation(self._targets[target], keys, is_redirected=True)
            return
        if target not in self._batches:
            self._batches[target] = _Batch()
            Task(self._loop, self._keep_sending(target))
        batch = self._batches[target]
        batch.on_missing.add(on_missing)
        batch.size += sum(len(key) + _COST_OF_A_KEY for key in keys or ())
        if keys is None or batch.keys is None or batch.size > _MAX_BATCH:
            batch.keys = None
        else:
            batch.keys += keys

    async def receive(self, detail: Any) -> bool:
        """From any worker. True if the client is here."""
        target, names = detail
        if (client := self._targets.get(target)) is not None:
            keys = None if names is None else [name.encode("latin-1") for name in names]
            send_invalidation(client, keys, is_redirected=True)
        return client is not None

    async def _keep_sending(self, target: int) -> None:
        while (batch := self._batches[target]).on_missing:
            self._batches[target] = _Batch()
            if not await self._deliver(target, batch.keys):
                for tell in batch.on_missing:
                    tell(target)
        del self._batches[target]

    async def _deliver(self, target: int, keys: Keys) -> bool:
        """A silent worker still finds the question when it wakes, so nothing is lost there."""
        names = None if keys is None else [key.decode("latin-1") for key in keys]
        question = [Topic.INVALIDATE, [target, names]]
        for _ in range(_TRIES):
            answers = await self._parent.ask(Topic.ASK_WORKERS, question, MASTER_SECONDS)
            if answers is None or any(answers) or None in answers:
                return True
            await sleep(self._loop, _RETRY_SECONDS)
        return False
