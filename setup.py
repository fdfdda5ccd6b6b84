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
    "workers/proxy/clients/client.py",
    "workers/proxy/clients/pipeline.py",
    "workers/proxy/clients/request.py",
    "workers/proxy/clients/split.py",
    "workers/proxy/master/scrape.py",
    "workers/proxy/meter.py",
    "workers/proxy/routing/cache.py",
    "workers/proxy/routing/nearby.py",
    "workers/proxy/routing/router.py",
    "workers/proxy/routing/slot.py",
    "workers/proxy/runtime/channel.py",
    "workers/proxy/runtime/connection.py",
    "workers/proxy/runtime/loop.py",
    "workers/proxy/runtime/spool.py",
    "workers/proxy/servers/backend.py",
    "workers/proxy/servers/link.py",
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
        opt_level=os.environ.get("MYPYC_OPT_LEVEL", "3"),
        debug_level="0",
        group_name="redisproxy",
    )
    for extension in built:
        # So that one module's functions may be inlined into another's, and calls to Python's own
        # are direct.
        extension.extra_compile_args += ["-fno-semantic-interposition", "-fno-plt"]
    return list(built)


setup(ext_modules=extensions())
