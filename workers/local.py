"""`redisproxy up`: servers and a proxy on this machine's loopback, until a signal ends them."""

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import yaml

from core.layout import Layout
from core.slots import SLOT_COUNT
from workers.errors import StartupError
from workers.local_binary import find_server
from workers.local_children import Children, Service, StopRequested
from workers.local_folder import Folder, Plan
from workers.local_ports import HOST, Ports
from workers.process import raise_file_limit

_DEFAULT_GROUPS = 3


def up(
    *,
    program: Sequence[str],
    port: int,
    folder: Path | None,
    groups: int | None,
    workers: int,
    layout: Layout | None,
) -> int:
    """`program` is the command that runs redisproxy. None stands for a flag that was not given."""
    raise_file_limit()
    home = Folder(folder or Path("redisproxy-data", str(port)))
    try:
        with home.locked() as lock, Ports() as ports, Children(lock) as children:
            ports.claim(port, "the proxy", "choose another --port")
            binary, plan = _make_plan(home, ports, port, groups, layout)
            _write_proxy_settings(home, plan, port, workers)
            command = [*program, "proxy-server", "-c", str(home.proxy_settings)]
            proxy = Service("the proxy", port, command, Path.cwd())

            children.start([_server(binary, home, plan, group) for group in range(len(plan.ports))])
            children.start([proxy])
            _announce(home, plan, port)

            while (dead := children.next_death()).service is not proxy:
                _say(sys.stderr, f"redisproxy: {dead.describe_end()}. The other groups go on")
            _say(sys.stderr, f"redisproxy: {dead.describe_end()}")
            return 1
    except StopRequested:
        return 0
    except OSError as error:
        raise StartupError(f"cannot use {error.filename or home.path}: {error.strerror}") from None


def _make_plan(
    home: Folder, ports: Ports, port: int, groups: int | None, layout: Layout | None
) -> tuple[str, Plan]:
    """Choose the server program, claim the servers' ports, and record both before any data."""
    earlier = home.load_plan()
    binary, release = find_server(earlier.server if earlier else None)
    if earlier:
        _refuse_change(home, "--groups", groups, len(earlier.ports))
        _refuse_change(home, "--layout", layout, earlier.layout)
        for number, kept in enumerate(earlier.ports, 1):
            ports.claim(kept, f"server {number}", f"free it, or change it in {home.plan_file}")
        plan = Plan(layout=earlier.layout, server=release, ports=earlier.ports)
    else:
        chosen = ports.choose(groups or _DEFAULT_GROUPS, port)
        plan = Plan(layout=layout or Layout.DB_PER_SLOT, server=release, ports=chosen)
    if plan != earlier:
        home.save_plan(plan)
    return binary, plan


def _refuse_change(home: Folder, flag: str, asked: object, stored: object) -> None:
    if asked is not None and asked != stored:
        raise StartupError(
            f"{home.path} was made with {flag} {stored}, and {flag} {asked} would look for its "
            f"keys in the wrong place; leave out {flag}, or choose another --dir"
        )


def _server(binary: str, home: Folder, plan: Plan, group: int) -> Service:
    options = {
        "bind": HOST,
        "port": plan.ports[group],
        "databases": 16 if plan.layout.has_client_databases else SLOT_COUNT,
        "appendonly": "yes",
        # `everysec` holds writes back while the disk is busy, and a kill would lose those.
        "appendfsync": "no",
        "save": "",
        "hz": 50,  # expiry visits 16 databases a tick
    }
    words = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    folder = home.servers / str(group + 1)
    name = f"server {group + 1}"
    return Service(name, plan.ports[group], [binary, *words], folder, folder / "server.log")


def _write_proxy_settings(home: Folder, plan: Plan, port: int, workers: int) -> None:
    edges = [SLOT_COUNT * group // len(plan.ports) for group in range(len(plan.ports) + 1)]
    cluster = {
        "addr": f"{HOST}:{port}",
        "workers": workers,
        "layout": plan.layout.value,
        "groups": [
            {"slots": [edges[group], edges[group + 1] - 1], "master": f"{HOST}:{server}"}
            for group, server in enumerate(plan.ports)
        ],
    }
    settings = yaml.safe_dump(
        {"log_level": 3, "cluster": cluster}, sort_keys=False, default_flow_style=None
    )
    home.proxy_settings.write_text(f"# `redisproxy up` rewrites this at each start.\n{settings}")


def _announce(home: Folder, plan: Plan, port: int) -> None:
    _say(
        sys.stdout,
        f"redisproxy is ready on {HOST}:{port}\n"
        f"  connect  redis-cli -p {port}\n"
        f"  servers  {plan.server}, {plan.layout}, ports {' '.join(map(str, plan.ports))}\n"
        f"  data     {home.path}\n"
        "Ctrl-C stops it and keeps the data.",
    )


def _say(stream: TextIO, text: str) -> None:
    with contextlib.suppress(OSError):  # a reader that has left is no reason to stop serving
        os.write(stream.fileno(), os.fsencode(f"{text}\n"))
