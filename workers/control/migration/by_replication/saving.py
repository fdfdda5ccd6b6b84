"""A rescue file, for a server that must drop keys which nothing shows to be elsewhere."""

import asyncio

from msgspec.structs import replace

from core.protocol.resp import ReplyError
from workers.control.cluster.context import Cluster
from workers.control.cluster.progress import Progress
from workers.control.errors import Refused
from workers.control.failover.rescue import rescue
from workers.control.migration.by_replication.record import changing, job_of, warning
from workers.control.servers.observation import Facts
from workers.control.state import Copy, State

_RETRY_SECONDS = 5.0  # each attempt may cost the server a fork


async def save_once(
    cluster: Cluster, copy: Copy, address: str, facts: Facts, why: str, progress: Progress
) -> None:
    stored = job_of(cluster.state, copy).copy
    if stored and facts.run_id in stored.rescued:
        return
    try:
        with cluster.servers.connect(address) as server:
            server.run_id = facts.run_id
            path = await rescue(server, facts, cluster.settings)
    except (ReplyError, Refused) as error:
        problem = f"{why}, and saving the data of {address} failed: {error}"
        progress.stall(problem)
        await asyncio.sleep(_RETRY_SECONDS)
        raise Refused(problem) from None
    text = f"{why}; the data of {address} is saved in {path} on {cluster.store.name}"

    def saved(state: State) -> State:
        state = warning(state, text, "rescue")
        return changing(state, copy, lambda c: replace(c, rescued=(*c.rescued, facts.run_id)))

    await cluster.store.update(saved)
