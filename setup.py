"""Compiles the hot path with mypyc. Without a C compiler, the same source is interpreted."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

# Also whatever inherits from a compiled class.
HOT_PATH = [
    "core/command.py",
    "core/reply_reader.py",
    "core/request_reader.py",
    "core/slots.py",
    "workers/proxy/backend.py",
    "workers/proxy/cache.py",
    "workers/proxy/channel.py",
    "workers/proxy/client.py",
    "workers/proxy/connection.py",
    "workers/proxy/link.py",
    "workers/proxy/loop.py",
    "workers/proxy/meter.py",
    "workers/proxy/nearby.py",
    "workers/proxy/pipeline.py",
    "workers/proxy/request.py",
    "workers/proxy/router.py",
    "workers/proxy/scrape.py",
    "workers/proxy/slot.py",
    "workers/proxy/split.py",
    "workers/proxy/spool.py",
]


def can_compile() -> bool:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    headers = Path(sysconfig.get_path("include"), "Python.h")
    return shutil.which(compiler) is not None and headers.exists()


def extensions() -> list[Extension]:
    if not can_compile():
        print("redisproxy: no C compiler or no Python.h; building interpreted", file=sys.stderr)
        return []
    from mypyc.build import mypycify

    built = mypycify(
        ["--ignore-missing-imports", "--follow-imports=silent", *HOT_PATH],
        opt_level="3",
        debug_level="0",
        group_name="redisproxy",
    )
    for extension in built:
        # Without this the compiler may not inline one module's functions into another's.
        extension.extra_compile_args.append("-fno-semantic-interposition")
    return list(built)


setup(ext_modules=extensions())
