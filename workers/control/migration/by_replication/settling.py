"""Before and after a move has the target's group to itself, the supervisor puts it in order."""

from workers.control.cluster.context import Cluster
from workers.control.state import Standing

_SETTLE_SECONDS = 10.0  # by default a first sync begins after 5 s


async def until_settled(cluster: Cluster, master: str) -> bool:
    return await cluster.monitor.news.until(lambda: not unsettled(cluster, master), _SETTLE_SECONDS)


def unsettled(cluster: Cluster, master: str) -> list[str]:
    """Its members that answer and could follow it, but are not yet known to."""
    group, observe = cluster.state.groups.get(master), cluster.monitor.observation
    ours = observe(master).facts
    return [
        address
        for address, standing in (group.members.items() if group else ())
        if group and address not in group.unfit and (facts := observe(address).facts)
        if not (
            standing is Standing.SYNCED and ours and facts.link_up and facts.replid == ours.replid
        )
    ]
