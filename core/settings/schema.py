"""Every setting, with its kind and its default. A new key is one line in a struct."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, TypeVar, get_args

import msgspec

from core.cluster.layout import Layout
from core.commands.table import CommandTable
from core.settings.cpus import usable_cpus
from core.settings.file import Entry, SettingsError, read_settings_file
from core.settings.users import DEFAULT_USER, User
from core.settings.values import (
    CommandLine,
    Commands,
    Endpoints,
    FilePath,
    Folder,
    Groups,
    Hosts,
    LayoutName,
    ListenAddress,
    Peer,
    Peers,
    PinList,
    Seconds,
    SecondsOrNever,
    Secret,
    Size,
    Switch,
    Text,
    Texts,
    Users,
    ZoneMap,
    one_of,
    read,
    whole_number,
)

__all__ = [
    "MAX_WORKERS",
    "ConfigServerSettings",
    "ProxySettings",
    "SettingsError",
    "load_config_server_settings",
    "load_proxy_settings",
]

MAX_WORKERS = 256


def _default_workers() -> int:
    return min(usable_cpus(), MAX_WORKERS)


def _workers(entry: Entry) -> int:
    return whole_number(0, MAX_WORKERS)(entry) or _default_workers()


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """What every server reads. In the file, `log_*` is at the top and the rest under `cluster`."""

    log_level: Annotated[int, whole_number(0, 5)] = 4
    log_file: FilePath = ""
    cfg_servers: Peers = ()
    backend_password: Secret = ""
    admin_password: Secret = ""
    layout: LayoutName = Layout.DB_PER_SLOT
    groups: Groups = ()
    pins: PinList = ()
    announce_addr: Peer = ""
    backend_tls: Switch = False
    control_tls: Switch = False
    tls_cert: FilePath = ""
    tls_key: FilePath = ""
    tls_ca: FilePath = ""
    tls_verify_clients: Switch = False
    mirror_password: Secret = ""
    mirror_tls: Switch = False
    zones: ZoneMap = {}


class ProxySettings(Settings, frozen=True, kw_only=True):
    addr: ListenAddress = "127.0.0.1:9601"
    max_clients: Annotated[int, whole_number(1, 2**31 - 1)] = 10000
    workers: Annotated[int, _workers] = msgspec.field(default_factory=_default_workers)
    password: Secret = ""
    users: Users = ()
    tls_addr: ListenAddress = ""
    metrics_addr: ListenAddress = ""
    zone: Text = ""
    read_from: Annotated[str, one_of("master", "replica", "zone")] = "master"
    read_fallback: Annotated[str, one_of("master", "replica")] = "master"
    max_replica_lag: Seconds = 1.0
    cache_prefixes: Texts = ()
    cache_size: Size = 64 * 2**20
    cache_time: Seconds = 1.0
    mirror_queue_size: Size = 64 * 2**20
    slowlog_time: SecondsOrNever = 0.01
    slowlog_length: Annotated[int, whole_number(1, 10000)] = 128
    drain_timeout: Seconds = 600.0
    allow_commands: Commands = ()
    deny_commands: Commands = ()
    cross_group: Annotated[str, one_of("split", "refuse")] = "split"
    undeclared_keys: Annotated[str, one_of("report", "refuse")] = "report"
    backend_timeout: Seconds = 5.0
    shutdown_timeout: Seconds = 10.0
    max_value_size: Size = 512 * 2**20
    max_request_size: Size = 2**30
    max_inline_size: Size = 64 * 2**10
    max_arguments: Annotated[int, whole_number(16, 2**31 - 1)] = 4 * 2**20
    client_output_limit: Size = 8 * 2**30
    spool_dir: Folder = ""

    @property
    def accounts(self) -> tuple[User, ...]:
        """Who can log in. With none, nobody needs to."""
        return (*[User(DEFAULT_USER, self.password)] * bool(self.password), *self.users)


class ConfigServerSettings(Settings, frozen=True, kw_only=True):
    addr: ListenAddress = "127.0.0.1:19601"
    http_addr: ListenAddress = ""
    http_hosts: Hosts = ()
    groups_ver: Text = ""
    state_file: FilePath = ""
    rescue_dir: FilePath = ""
    migrate_rate: Annotated[int, whole_number(0, 10**9)] = 0
    migrate_by: Annotated[str, one_of("auto", "keys")] = "auto"
    keepalive_time: Seconds = 600.0
    redis_down_time: SecondsOrNever = 60.0
    share_replicas: Switch = True
    notify_command: CommandLine = ()
    etcd: Endpoints = ()
    etcd_prefix: Text = "/redisproxy"


# One file can serve every kind of server: each accepts all of these and reads its own.
_KEYS = (
    *ProxySettings.__struct_fields__,
    *ConfigServerSettings.__struct_fields__,
)

S = TypeVar("S", bound=Settings)


def load_proxy_settings(path: Path) -> ProxySettings:
    settings = _load(path, ProxySettings)
    if not settings.groups and not settings.cfg_servers:
        raise SettingsError(f"{path}: cluster.groups: required unless `cfg_servers` is set")
    if settings.read_from == "zone" and not settings.zone:
        raise SettingsError(f"{path}: cluster.zone: required by `read_from: zone`")
    try:
        CommandTable(settings.allow_commands, settings.deny_commands)
    except ValueError as error:  # its message starts with the key
        raise SettingsError(f"{path}: cluster.{error}") from None
    return settings


def load_config_server_settings(path: Path) -> ConfigServerSettings:
    settings = _load(path, ConfigServerSettings)
    folder = Path(os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or path.parent)
    state_file = settings.state_file or str(folder / f"{path.stem}.state.json")
    rescue_dir = settings.rescue_dir or str(Path(state_file).with_name("rescue"))
    return msgspec.structs.replace(settings, state_file=state_file, rescue_dir=rescue_dir)


def _load(path: Path, kind: type[S]) -> S:
    entries = _flatten(read_settings_file(path), _KEYS)
    values = {}
    for field in msgspec.structs.fields(kind):
        entry = entries.get(field.name)
        # An empty value means the default. For a password, its reader is the judge of that.
        if entry and (field.type is Secret or not _is_empty(entry)):
            _, reader = get_args(field.type)
            values[field.name] = read(entry, reader)
    settings = kind(**values)
    for pin in () if settings.layout.has_client_databases else settings.pins:
        if pin.database is not None:
            raise entries["pins"].error(f"pin {pin.name} has a `db`, which needs `layout: flat`")
    return settings


def _flatten(document: Entry, keys: Collection[str]) -> dict[str, Entry]:
    top = [key for key in keys if key.startswith("log_")]
    nested = [key for key in keys if key not in top]
    entries = document.members([*top, "cluster"], dict.fromkeys(nested, "under `cluster`"))
    if cluster := entries.pop("cluster", None):
        entries |= cluster.members(nested, dict.fromkeys(top, "at the top level"))
    return entries


def _is_empty(entry: Entry) -> bool:
    return entry.is_single and not entry.text().strip()
