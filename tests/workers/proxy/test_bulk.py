"""Sockets with bulk data take turns, so that a turn of the loop stays short."""

import contextlib
import socket

from workers.proxy.runtime.loop import BULK_BYTES, Loop
from workers.proxy.servers.link import Link

SIZE = 100_000


def turn(loop):
    loop.soon(loop.stop)
    loop.run()


def test_a_turn_reads_only_a_few_of_them_and_each_gets_its_turn():
    loop, answers = Loop(), []
    with contextlib.ExitStack() as stack:
        for _ in range(31):
            ours, theirs = map(stack.enter_context, socket.socketpair())
            link = Link(loop, ours, "test")
            link.is_bulk = len(answers) < 30
            answers.append(link.ask(b"GET k\r\n"))
            theirs.sendall(b"$%d\r\n%b\r\n" % (SIZE, bytes(SIZE)))
        turn(loop)
        assert answers[-1].done
        assert 0 < sum(answer.done for answer in answers[:-1]) <= BULK_BYTES // SIZE + 1
        for _ in range(10):
            turn(loop)
        assert all(answer.done for answer in answers)


def test_a_turn_writes_only_a_part_to_one():
    loop = Loop()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 * BULK_BYTES)
        with socket.create_connection(listener.getsockname()) as ours:
            link = Link(loop, ours, "test")
            link.is_bulk = True
            link.ask(bytes(10 * BULK_BYTES))
            turn(loop)
            assert 9 * BULK_BYTES <= link.unsent < 10 * BULK_BYTES
