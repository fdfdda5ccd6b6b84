"""RQ, with a worker on two queues and a worker on one, which takes its jobs in another way."""

import os

from redis import Redis
from rounds import URL, repeat
from rq import Queue, Worker

connection = Redis.from_url(URL)
high, low, single = (Queue(name, connection=connection) for name in ("high", "low", "single"))

for queues in ([high, low], [single]):
    if os.fork() == 0:
        Worker(queues, connection=Redis.from_url(URL)).work(
            logging_level="WARNING", max_idle_time=60
        )
        os._exit(0)


def result_of(job):
    """In short waits, since redis-py gives up on any reply after five seconds."""
    for _ in range(15):
        if result := job.latest_result(timeout=2):
            return result.return_value
    raise TimeoutError(f"the job is {job.get_status()}")


def work(number):
    first = high.enqueue("operator.mul", number, 2)
    second = low.enqueue("operator.mul", number, 3, depends_on=first)
    third = single.enqueue("operator.mul", number, 4)
    results = [result_of(job) for job in (first, second, third)]
    assert results == [2 * number, 3 * number, 4 * number]
    first.delete()

    with connection.pipeline() as pipeline:  # a worker drops an id whose job is not stored yet
        jobs = [
            queue.enqueue("operator.neg", number, pipeline=pipeline)
            for queue in (high, low, single)
        ]
        pipeline.execute()
    assert [result_of(job) for job in jobs] == [-number] * 3


repeat(work)
