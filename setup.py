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
    "core/cluster/placement.py",
    "core/cluster/slots.py",
    "core/commands/command.py",
    "core/commands/merge.py",
    "core/protocol/reply_reader.py",
    "core/protocol/request_reader.py",
    "workers/proxy/clients/client.py",
    "workers/proxy/clients/hooks.py",
    "workers/proxy/clients/large_traffic.py",
    "workers/proxy/clients/pipeline.py",
    "workers/proxy/clients/split.py",
    "workers/proxy/clients/states.py",
    "workers/proxy/features/read_offload.py",
    "workers/proxy/features/user_limits.py",
    "workers/proxy/master/scrape.py",
    "workers/proxy/routing/cache.py",
    "workers/proxy/routing/router.py",
    "workers/proxy/runtime/channel.py",
    "workers/proxy/runtime/connection.py",
    "workers/proxy/runtime/loop.py",
    "workers/proxy/runtime/spool.py",
    "workers/proxy/servers/backend.py",
    "workers/proxy/servers/link.py",
    "workers/proxy/servers/request.py",
    "workers/proxy/servers/slot.py",
    "workers/proxy/shared/meter.py",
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
