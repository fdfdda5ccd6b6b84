"""Notices when clients use several databases in `db-per-slot`, where all are the same one."""

from core.messages.advice import Kind
from workers.proxy.context import WorkerContext

_LOOK_SECONDS = 5.0


def watch_for_shared_databases(worker: WorkerContext) -> None:
    """SELECT reports the numbers that it names. This adds the 0 of clients that never send it."""

    def look() -> None:
        if worker.router.ready and not worker.router.layout.has_client_databases:
            writers = (client for client in worker.process.clients if client.pipeline.wrote_at)
            if any(client.session.named_database == 0 for client in writers):
                worker.process.adviser.note(Kind.DATABASE, "0")

    worker.loop.every(_LOOK_SECONDS, look)
