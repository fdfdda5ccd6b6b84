"""An old proxy that finds a big key in the middle of its move."""

import pytest

from tests.support.big_moves import Wired
from tests.support.server import JOURNAL
from tests.support.waiting import wait_until

pytestmark = pytest.mark.upgrade


def test_an_old_proxy_leaves_a_parked_key_to_a_new_one(lab, releases):
    move = Wired(lab, lab.start_cluster())
    move.hold_parked()
    move.proxy.kill()
    move.wire.close()
    origin = move.cluster.servers[0]
    origin.value("HSET", JOURNAL, "receipt:older", "0 ")
    before = move.cluster.stored()

    move.cluster.start_proxy(program=[releases.old], backend_timeout=0.25)
    wait_until(lambda: not origin.value("HEXISTS", JOURNAL, "receipt:older"), "it has tidied up")
    assert move.cluster.stored() == before
    move.cluster.start_proxy(backend_timeout=0.25)
    move.assert_only_in(move.destination)
