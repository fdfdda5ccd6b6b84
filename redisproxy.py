"""The command line. Each subcommand imports its own parts, so workers carry no others."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from core.cluster.layout import Layout
from core.cluster.slots import SLOT_COUNT
from core.settings.schema import (
    MAX_WORKERS,
    SettingsError,
    load_config_server_settings,
    load_proxy_settings,
)
from core.version import VERSION, build_kind
from workers.system.errors import StartupError


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return int(arguments.run(arguments))
    except (SettingsError, StartupError) as error:
        print(f"redisproxy: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _proxy_server(arguments: argparse.Namespace) -> int:
    from workers.proxy.master.process import serve
    from workers.proxy.runtime.tls_contexts import TlsContexts

    if arguments.check:
        TlsContexts(load_proxy_settings(arguments.config))
        print(f"{arguments.config}: OK")
        return 0
    return serve(arguments.config)


def _config_server(arguments: argparse.Namespace) -> int:
    from console.session import serve_console
    from workers.control.server import check_tls, serve

    settings = load_config_server_settings(arguments.config)
    if arguments.check:
        check_tls(settings)
        print(f"{arguments.config}: OK")
        return 0
    if not settings.http_addr:
        return serve(settings, arguments.config, serve_console, None)
    from console.web.site import serving_http

    return serve(settings, arguments.config, serve_console, serving_http)


def _ctl(arguments: argparse.Namespace) -> int:
    from console.ctl import ctl
    from workers.system.tls import calling_context_from

    files = (arguments.tls_ca, arguments.tls_cert, arguments.tls_key)
    tls = calling_context_from(*files) if arguments.tls or any(files) else None
    words = [word for word in arguments.words if word != "--json"] or ["help"]
    as_json = arguments.json or "--json" in arguments.words
    return ctl(arguments.addr, tls, arguments.password, as_json, words)


def _up(arguments: argparse.Namespace) -> int:
    from workers.agent.up import up

    return up(
        program=[sys.executable, str(Path(__file__).resolve())],
        port=arguments.port,
        folder=arguments.dir,
        groups=arguments.groups,
        replicas=arguments.replicas,
        workers=arguments.workers,
        layout=arguments.layout and Layout(arguments.layout),
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="redisproxy", description="Make many Redis servers look like one."
    )
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {VERSION} ({build_kind()})"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    up = commands.add_parser("up", help="run a whole cluster on this machine")
    up.set_defaults(run=_up)
    up.add_argument(
        "--port", type=_between(1, 65535), default=9601, help="the proxy's port (default: 9601)"
    )
    up.add_argument("--dir", type=Path, help="where data is kept (default: redisproxy-data/PORT)")
    up.add_argument(
        "--groups",
        type=_between(1, SLOT_COUNT),
        help="how many servers share the slots (default: as before in DIR, else 3)",
    )
    up.add_argument(
        "--replicas",
        type=_between(0, 8),
        help="how many replicas each of them has (default: as before in DIR, else 1)",
    )
    up.add_argument(
        "--workers",
        type=_between(0, MAX_WORKERS),
        default=0,
        help="the proxy's worker processes (default: the usable CPUs)",
    )
    up.add_argument(
        "--layout",
        choices=[layout.value for layout in Layout],
        help=f"how keys map to databases (default: as before in DIR, else {Layout.FLAT})",
    )

    for name, run, what in (
        ("proxy-server", _proxy_server, "a proxy"),
        ("config-server", _config_server, "a config server"),
    ):
        server = commands.add_parser(name, help=f"run {what}")
        server.set_defaults(run=run)
        server.add_argument(
            "-c", "--config", type=Path, required=True, metavar="FILE", help="the YAML settings"
        )
        server.add_argument("--check", action="store_true", help="validate FILE and exit")

    about_ctl = "run a console command; `ctl help` lists them"
    ctl = commands.add_parser("ctl", help=about_ctl, description=about_ctl)
    ctl.set_defaults(run=_ctl)
    ctl.add_argument(
        "--addr", default="127.0.0.1:19601", help="the config server (default: %(default)s)"
    )
    ctl.add_argument(
        "--password",
        default=os.environ.get("REDISPROXY_ADMIN_PASSWORD"),
        help="the admin_password (default: $REDISPROXY_ADMIN_PASSWORD)",
    )
    ctl.add_argument("--tls", action="store_true", help="for a config server with control_tls")
    for name, what in (
        ("ca", "the authority to trust"),
        ("cert", "a certificate"),
        ("key", "its key"),
    ):
        ctl.add_argument(f"--tls-{name}", default="", metavar="FILE", help=f"{what}; implies --tls")
    ctl.add_argument("--json", action="store_true", help="print the result as JSON")
    ctl.add_argument("words", nargs=argparse.REMAINDER, metavar="COMMAND ...")
    return parser


def _between(least: int, most: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from {least} to {most}")
        return int(text)

    return number


if __name__ == "__main__":
    sys.exit(main())
