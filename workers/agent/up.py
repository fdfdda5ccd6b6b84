"""`redisproxy up`: a whole cluster on this machine's loopback, until a signal ends it."""

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import yaml
from msgspec.structs import replace

from core.cluster.layout import Layout
from core.cluster.pins import known_pins
from core.cluster.slots import SLOT_COUNT
from core.cluster.topology import PINNED_FORMAT
from workers.agent.children import Children, Service, StopRequested
from workers.agent.folder import Folder, Plan
from workers.agent.ports import CONSOLE_OFFSET, HOST, HTTP_OFFSET, Ports
from workers.system.errors import StartupError
from workers.system.process import raise_file_limit
from workers.system.server_binary import find_server

_DEFAULT_GROUPS = 3
_DEFAULT_REPLICAS = 1
_DOWN_SECONDS = 3
_DISCOVERY_SECONDS = 10


def up(
    *,
    program: Sequence[str],
    port: int,
    folder: Path | None,
    groups: int | None,
    replicas: int | None,
    workers: int,
    layout: Layout | None,
) -> int:
    """`program` is the command that runs redisproxy. None stands for a flag that was not given."""
    raise_file_limit()
    home = Folder(folder or Path("redisproxy-data", str(port)))
    try:
        with home.locked() as lock, Ports() as ports, Children(lock) as children:
            ports.claim(port, "the proxy", "choose another --port")
            console = ports.claim_beside(port, CONSOLE_OFFSET, "the console")
            http = ports.claim_beside(port, HTTP_OFFSET, "the dashboard")
            binary, plan = _make_plan(home, ports, port, groups, replicas, layout)
            _write_settings(home, plan, port, console, http, workers)
            config = [*program, "config-server", "-c", str(home.config_settings)]
            command = [*program, "proxy-server", "-c", str(home.proxy_settings)]
            proxy = Service("the proxy", port, command, Path.cwd())

            is_new = not home.state_file.exists()
            children.start(_servers(binary, home, plan, is_new))
            children.start(
                [Service("the config server", console, config, Path.cwd(), ready=b"This")]
            )
            children.start([proxy])
            # Masters that have restarted serve once the config server has cleared them.
            children.await_count(port, _DOWN_SECONDS)
            if is_new:
                _await_replicas_on_record(children, home, plan)
            _announce(home, plan, port, console, http)

            while (dead := children.next_death()).service is not proxy:
                _say(sys.stderr, f"redisproxy: {dead.describe_end()}. The rest goes on")
            _say(sys.stderr, f"redisproxy: {dead.describe_end()}")
            return 1
    except StopRequested:
        return 0
    except OSError as error:
        raise StartupError(f"cannot use {error.filename or home.path}: {error.strerror}") from None


def _make_plan(
    home: Folder,
    ports: Ports,
    port: int,
    groups: int | None,
    replicas: int | None,
    layout: Layout | None,
) -> tuple[str, Plan]:
    """Choose the server program, claim the servers' ports, and record both before any data."""
    earlier = home.load_plan()
    binary, release = find_server(earlier.server if earlier else None)
    if earlier:
        _refuse_change(home, "--groups", groups, len(earlier.ports))
        _refuse_change(home, "--layout", layout, earlier.layout)
        _refuse_change(home, "--replicas", replicas, len(earlier.replicas) // len(earlier.ports))
        for number, kept in enumerate(earlier.ports + earlier.replicas, 1):
            ports.claim(kept, f"server {number}", "free it")
        plan = replace(earlier, server=release)
    else:
        groups = groups or _DEFAULT_GROUPS
        chosen = ports.choose(
            groups * (1 + (_DEFAULT_REPLICAS if replicas is None else replicas)), port
        )
        plan = Plan(
            version=PINNED_FORMAT,
            layout=layout or Layout.FLAT,
            server=release,
            ports=chosen[:groups],
            replicas=chosen[groups:],
            pins=tuple(known_pins()),
            undeclared_keys="refuse",
        )
    if plan != earlier:
        home.save_plan(plan)
    return binary, plan


def _refuse_change(home: Folder, flag: str, asked: object, stored: object) -> None:
    if asked is not None and asked != stored:
        raise StartupError(
            f"{home.path} was made with {flag} {stored}, and {flag} {asked} would look for its "
            f"keys in the wrong place; leave out {flag}, or choose another --dir"
        )


def _servers(binary: str, home: Folder, plan: Plan, is_new: bool) -> list[Service]:
    """Later starts leave the roles to the config server, which knows of failovers."""
    services = []
    for index, port in enumerate(plan.ports + plan.replicas):
        options = {
            "bind": HOST,
            "port": port,
            "databases": 16 if plan.layout.has_client_databases else SLOT_COUNT,
            "appendonly": "yes",
            # `everysec` holds writes back while the disk is busy, and a kill would lose those.
            "appendfsync": "no",
            "save": "",
            "hz": 50,  # expiry visits 16 databases a tick
            "repl-backlog-size": "64mb",
            "repl-diskless-sync-delay": 0,
        }
        words = [word for name, value in options.items() for word in (f"--{name}", str(value))]
        if is_new and port in plan.replicas:
            words += ["--replicaof", HOST, str(plan.ports[index % len(plan.ports)])]
        folder = home.servers / str(index + 1)
        name = f"server {index + 1}"
        # CONFIG REWRITE needs a file. Emptied, it lets no server sync before it is told to.
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "role.conf").write_text("")
        command = [binary, "role.conf", *words]
        services.append(Service(name, port, command, folder, folder / "server.log"))
    return services


def _await_replicas_on_record(children: Children, home: Folder, plan: Plan) -> None:
    """A later start attaches only those that the config server has stored."""

    def unknown() -> list[str]:
        state = home.state_file.read_text() if home.state_file.exists() else ""
        names = (f"{HOST}:{port}" for port in plan.replicas)
        return [name for name in names if f'"{name}"' not in state]

    if not children.await_condition(lambda: not unknown(), _DISCOVERY_SECONDS):
        names = ", ".join(unknown())
        _say(sys.stderr, f"redisproxy: the config server has not found {names}; use `replica add`")


def _write_settings(
    home: Folder, plan: Plan, port: int, console: int, http: int, workers: int
) -> None:
    edges = [SLOT_COUNT * group // len(plan.ports) for group in range(len(plan.ports) + 1)]
    config = {
        "addr": f"{HOST}:{console}",
        "http_addr": f"{HOST}:{http}",
        "state_file": str(home.state_file),
        "redis_down_time": _DOWN_SECONDS,
        "layout": plan.layout.value,
        "groups": [
            {"slots": [edges[group], edges[group + 1] - 1], "master": f"{HOST}:{server}"}
            for group, server in enumerate(plan.ports)
        ],
    }
    proxy = {"addr": f"{HOST}:{port}", "workers": workers, "cfg_servers": [config["addr"]]}
    if plan.pins:
        config["pins"] = list(plan.pins)
    proxy["undeclared_keys"] = plan.undeclared_keys
    for path, cluster in ((home.config_settings, config), (home.proxy_settings, proxy)):
        settings = {"log_level": 2, "cluster": cluster}
        text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
        path.write_text(f"# `redisproxy up` rewrites this at each start.\n{text}")


def _announce(home: Folder, plan: Plan, port: int, console: int, http: int) -> None:
    ports = " ".join(map(str, plan.ports + plan.replicas))
    _say(
        sys.stdout,
        f"redisproxy is ready on {HOST}:{port}\n"
        f"  connect  redis-cli -p {port}\n"
        f"  watch    http://{HOST}:{http}/\n"
        f"  console  telnet {HOST} {console}, then :cmd\n"
        f"           redisproxy ctl --addr {HOST}:{console} help\n"
        f"  servers  {plan.server}, {plan.layout}, ports {ports}\n"
        f"  data     {home.path}\n"
        "Ctrl-C stops it and keeps the data.",
    )


def _say(stream: TextIO, text: str) -> None:
    with contextlib.suppress(OSError):  # a reader that has left is no reason to stop serving
        os.write(stream.fileno(), os.fsencode(f"{text}\n"))
