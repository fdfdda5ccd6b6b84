"""The limits of a comparison of two copies, and of the room on a server without `maxmemory`."""

import asyncio

import pytest

from core.protocol.resp import parse_info
from workers.control.errors import Refused
from workers.control.migration.preflight import check_memory
from workers.control.servers.connection import Servers
from workers.control.servers.sameness import hold_the_same


@pytest.mark.parametrize(
    ("keys", "size", "is_shown"), [(100, 1, True), (50_001, 1, False), (1, 5 * 2**20, True)]
)
def test_equal_copies_are_compared_only_if_they_have_few_keys(lab, keys, size, is_shown):
    servers = [lab.server().start() for _ in range(2)]
    fill = "for n = 1, ARGV[1] do redis.call('set', n, string.rep('x', ARGV[2])) end"
    for server in servers:
        server.value("EVAL", fill, 0, keys, size)

    async def compare():
        connect = Servers("", None, lambda: None).connect
        with connect(servers[0].address) as one, connect(servers[1].address) as other:
            return await hold_the_same(one, other)

    assert asyncio.run(compare()) is is_shown


def test_a_target_without_maxmemory_is_limited_by_its_machine(lab):
    server = lab.server().start()
    info = parse_info(server.value("INFO", "memory"))
    check_memory(server.address, info, 2**20)
    with pytest.raises(Refused, match="too little memory"):
        check_memory(server.address, info, int(info["total_system_memory"]))
