"""What the config servers' rescue files hold, by the account of a server that has loaded them."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tests.drill.blocks import block_of, slots_of
from tests.support import resp
from tests.support.lab import Lab


class Rescue(NamedTuple):
    saved_at: float
    values: dict  # by key, with None for an absent one. Only keys of blocks that the file has


def read_rescues(cluster, keys, landmarks):
    """A file has a block if it has one of the `landmarks` in it, which are never deleted."""
    files = [file for c in cluster.configs for file in (c.directory / "rescue").glob("*.rdb")]
    keys, rescues = list({*keys, *landmarks}), []
    places = [
        (0 if cluster.layout == "flat" else slot, key)
        for key in keys
        for slot in slots_of(key, "adding")  # the file may be from any state of the pin
    ]
    for file in files:
        values = _load(file, places)
        blocks = {block_of(key) for key in landmarks if values[key] is not None}
        saved_at = file.stat().st_mtime - time.time() + time.monotonic()
        rescues.append(Rescue(saved_at, {k: v for k, v in values.items() if block_of(k) in blocks}))
    return sorted(rescues, key=lambda rescue: rescue.saved_at)


def _load(file, places):
    with tempfile.TemporaryDirectory(prefix="rescue-") as folder, Lab(Path(folder)) as lab:
        server = lab.server()
        shutil.copy(file, server.directory / "dump.rdb")
        reads = (step for n, key in places for step in (("SELECT", n), ("GET", key)))
        replies = server.start().connect().pipeline(reads)
    found = zip((key for _, key in places), map(resp.decode, replies[1::2]), strict=True)
    return {key: None for _, key in places} | {k: v for k, v in found if v is not None}
