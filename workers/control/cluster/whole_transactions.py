"""Keys change groups only while no transaction is half done, since its record does not move."""

import contextlib
from collections.abc import AsyncIterator, Collection

from core.cluster.open_moves import require_no_open_move
from core.cluster.open_transactions import await_open_transactions
from workers.control.cluster.context import Cluster
from workers.control.cluster.rollout import Commit, Say

_RECOVERY_SECONDS = 4.0  # for a proxy to finish an interrupted transaction
_ERASURE_SECONDS = 0.5  # for workers to erase the records of whole ones


async def await_whole(cluster: Cluster, seconds: float = _RECOVERY_SECONDS) -> None:
    with contextlib.ExitStack() as stack:
        masters = {
            address: stack.enter_context(cluster.connect(address)).call
            for address in cluster.state.topology.masters
        }
        await await_open_transactions(masters, seconds)


@contextlib.asynccontextmanager
async def holding_whole(
    cluster: Cluster, slots: Collection[int], say: Say, giver: str = ""
) -> AsyncIterator[Commit]:
    """Like `Rollout.holding`. It waits beforehand too, as no proxy recovers a held slot.

    `giver` is a master that the commit takes these slots from for good.
    """
    await await_whole(cluster)
    async with cluster.rollout.holding(slots, say) as commit:
        await await_whole(cluster, _ERASURE_SECONDS)
        await _require_free_to_leave(cluster, giver, slots)
        yield commit


async def _require_free_to_leave(cluster: Cluster, giver: str, slots: Collection[int]) -> None:
    if giver and set(cluster.state.topology.slots_using(giver)) <= set(slots):
        with cluster.connect(giver) as server:
            await require_no_open_move(server.call, giver)
