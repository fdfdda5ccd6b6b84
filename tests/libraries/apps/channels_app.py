"""Both channel layers of channels_redis: the one on sorted sets, and the one on pub/sub."""

import asyncio

from channels_redis.core import RedisChannelLayer
from channels_redis.pubsub import RedisPubSubChannelLayer
from rounds import URL, repeat

# Each of the first two stands for a process, and so has a key of its own for its channels.
stored = [RedisChannelLayer(hosts=[URL]) for _ in range(2)]
published = [RedisPubSubChannelLayer(hosts=[URL]) for _ in range(2)]


async def join(layers):
    members = [(layer, await layer.new_channel()) for layer in layers for _ in range(2)]
    for layer, channel in members:
        await layer.group_add("room", channel)
    return members


async def chat(members, number):
    sender, _ = members[0]
    await sender.group_send("room", {"type": "to.all", "number": number})
    for layer, channel in members:
        assert await layer.receive(channel) == {"type": "to.all", "number": number}
    for layer, channel in members:
        await sender.send(channel, {"type": "to.one", "number": number})
        assert await layer.receive(channel) == {"type": "to.one", "number": number}


async def work(number):
    async with asyncio.timeout(30):
        for members in rooms:
            await chat(members, number)
        await stored[0].send("tasks", {"type": "task", "number": number})
        assert await stored[1].receive("tasks") == {"type": "task", "number": number}


with asyncio.Runner() as runner:
    rooms = [runner.run(join(layers)) for layers in (stored, published)]
    repeat(lambda number: runner.run(work(number)))
