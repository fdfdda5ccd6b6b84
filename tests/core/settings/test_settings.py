import os
import subprocess

import msgspec
import pytest

from core.cluster.layout import Layout
from core.cluster.pins import known_pins, make_pin
from core.cluster.topology import SlotRange
from core.settings.cpus import usable_cpus
from core.settings.schema import (
    ConfigServerSettings,
    ProxySettings,
    SettingsError,
    load_config_server_settings,
    load_proxy_settings,
)
from tests.support.processes import CHECKOUT, REDISPROXY

GO_FILE = """\
log_level: 3  # notice
log_file: ./logs/x.log
cluster:
  addr: 0.0.0.0:9601
  cfg_servers: [""]
  keepalive_time: 600
  max_clients: 200
  redis_down_time: 60
  groups_ver: "135"
  groups:
  - slots: [0341, 1023]
    master: 10.0.0.2:9002
    migrate: 10.0.0.3:9003
  - slots: [0000, 0340]
    master: 0.0.0.0:9001
    migrate: ""
"""
GO_SETTINGS = ProxySettings(
    log_level=3,
    log_file="./logs/x.log",
    addr="0.0.0.0:9601",
    max_clients=200,
    groups=(
        SlotRange(0, 340, "127.0.0.1:9001"),
        SlotRange(341, 1023, "10.0.0.2:9002", "10.0.0.3:9003"),
    ),
)


def with_lines(*lines):
    """A smallest file, with `lines` under `cluster` from line 2 on."""
    groups = "groups: [{slots: [0, 1023], master: 'a:1'}]"
    return "cluster:\n" + "".join(f"  {line}\n" for line in (*lines, groups))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proxy.yaml"


@pytest.fixture
def load(path):
    def load(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_proxy_settings(path)

    return load


@pytest.fixture
def refusal(load, path):
    """The message for a bad file, after the file's name."""

    def refusal(content):
        with pytest.raises(SettingsError) as caught:
            load(content)
        message = str(caught.value)
        assert message.startswith(f"{path}:")
        assert "\n" not in message
        return message.removeprefix(f"{path}:")

    return refusal


SAVED_AS = {
    "clean": GO_FILE,
    "bom": GO_FILE.encode("utf-8-sig"),
    "utf-16": GO_FILE.encode("utf-16"),
    "utf-16-be": ("\ufeff" + GO_FILE).encode("utf-16-be"),
    "utf-16 without a mark": GO_FILE.encode("utf-16-le"),
    "utf-32": GO_FILE.encode("utf-32"),
    "crlf": GO_FILE.replace("\n", "\r\n"),
    "cr": GO_FILE.replace("\n", "\r"),
    "code page in a comment": GO_FILE.replace("notice", "日志").encode("gbk"),
    "quoted numbers": GO_FILE.replace("200", '"200"').replace("0340", "'0340'"),
    "unquoted version": GO_FILE.replace('"135"', "135"),
    "tabs in lines": GO_FILE.replace(": ", ":\t").replace("  #", "\t#").replace("\n", "\t\n"),
    "pasted from a page": GO_FILE.replace("  ", "\xa0\xa0"),
    "document marks": f"---\n{GO_FILE}---\n",
    "nulls": GO_FILE.replace('[""]', "~").replace('""', "null"),
    "empty values": GO_FILE.replace('[""]', "").replace('""', "") + "  workers:\n  layout: ''\n",
    "config server keys": GO_FILE + "  etcd: [a:1]\n  migrate_rate: 5\n  http_addr: :80\n",
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(load, how):
    assert load(SAVED_AS[how]) == GO_SETTINGS


NEW_CLUSTER = {"layout": "flat", "pins": tuple(map(make_pin, sorted(known_pins())))}


def test_the_sample_shows_the_defaults_but_for_those_of_a_new_cluster():
    sample = load_proxy_settings(CHECKOUT / "conf/proxy.yaml")
    assert sample == ProxySettings(groups=sample.groups, undeclared_keys="refuse", **NEW_CLUSTER)


def test_the_config_servers_sample_shows_the_defaults():
    sample = load_config_server_settings(CHECKOUT / "conf/config-server.yaml")
    given = {
        name: getattr(sample, name) for name in ("groups", "groups_ver", "state_file", "rescue_dir")
    }
    assert sample == ConfigServerSettings(**given, **NEW_CLUSTER)


def test_the_steered_sample_names_the_config_server_of_the_other():
    config = load_config_server_settings(CHECKOUT / "conf/config-server.yaml")
    steered = load_proxy_settings(CHECKOUT / "conf/steered-proxy.yaml")
    assert steered == ProxySettings(cfg_servers=(config.addr,), undeclared_keys="refuse")


@pytest.mark.parametrize("kind", [ProxySettings, ConfigServerSettings])
def test_every_setting_is_documented(kind):
    page = (CHECKOUT / "docs/configuration.md").read_text()
    assert [key for key in kind.__struct_fields__ if f"| `{key}` |" not in page] == []


@pytest.mark.parametrize(
    ("line", "value"),
    [
        *((f"password: {text}", text) for text in ("0123", "no", "1e3", "1:30", "a#b", "pä ss")),
        ("password: ' null\t'", " null\t"),
        ("password:   # none", ""),
        ("max_clients: 010", 10),
        ("max_clients: 10_000", 10000),
        ("workers: 0", min(usable_cpus(), 256)),
        ("max_value_size: 2048", 2048),
        ("max_value_size: 2k", 2000),
        ("max_value_size: 2 MB", 2 * 2**20),
        ("backend_timeout: '0.5'", 0.5),
        ("backend_timeout: 250ms", 0.25),
        ("backend_timeout: 1.0e-05", 0.00001),
        ("layout: Flat", Layout.FLAT),
        ("addr: :9601", "0.0.0.0:9601"),
        ("addr: '[::1]:9601'", "[::1]:9601"),
        ("cfg_servers: ['0.0.0.0:1', '', 'b:2']", ("127.0.0.1:1", "b:2")),
        ("allow_commands: [KEYS, CONFIG  GET, config|get]", ("keys", "config|get")),
        ("deny_commands: EVAL", ("eval",)),
    ],
)
def test_a_value_is_read_by_the_kind_of_its_key(load, line, value):
    assert msgspec.structs.asdict(load(with_lines(line)))[line.partition(":")[0]] == value


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("max_client: 5", "did you mean `max_clients`?"),
        ("Max-Clients: 5", "did you mean `max_clients`?"),
        ("log_level: 5", "belongs at the top level"),
        ("xyzzy: 5", "unknown key"),
        ("max_clients: many", "'many' is not a whole number"),
        ("max_clients: 1.000", "not a whole number"),
        ("max_clients: [1]", "expected one value"),
        ("max_clients: 0", "not between 1 and"),
        ("workers: 257", "not between 0 and 256"),
        ("max_value_size: 5 parsecs", "not a size"),
        ("max_value_size: 512", "not between 1kb and"),
        ("backend_timeout: 0", "above 0"),
        ("backend_timeout: nan", "not a time"),
        ("layout: sharded", "db-per-slot or flat"),
        ("addr: 9601", "write host:port"),
        ("spool_dir: /no/such/folder", "not an existing folder"),
        ("deny_commands: GET, SET", "write a list"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(refusal, line, cause):
    message = refusal(with_lines(line))
    assert message.startswith(f"2: cluster.{line.partition(':')[0]}: ")
    assert cause in message


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0341", "0345", "cluster.groups: gap: no group has slots 341-344"),
        ("0341", "0340", "cluster.groups: overlap: two groups have slot 340"),
        ("1023", "1024", "11: cluster.groups[0].slots[1]: 1024 is not between 0 and 1023"),
        ("[0341, 1023]", "341-1023", "cluster.groups[0].slots: expected the first and the last"),
        ("10.0.0.2:9002", "10.0.0.2", "12: cluster.groups[0].master: '10.0.0.2' is not an address"),
        ("10.0.0.2:9002", "", "cluster.groups[0]: `master` is missing"),
        ("migrate: 1", "migrat: 1", "groups[0].migrat: unknown key; did you mean `migrate`?"),
        ("keepalive_time", "max_clients", "7: cluster.max_clients: set twice, first on line 6"),
        ("log_level", "workers", "1: workers: this key belongs under `cluster`"),
        ("  max_clients", "\tmax_clients", "7: indented with a tab"),
        ("  max_clients", "   max_clients", "7: max_clients: not valid YAML"),
        ("cluster:", "---\ncluster:", "a second YAML document"),
        ("200", "2\x000", "7: holds a control character"),
    ],
)
def test_a_fault_in_the_structure_is_named(refusal, old, new, message):
    assert message in refusal(GO_FILE.replace(old, new))


@pytest.mark.parametrize(
    "line",
    [
        *(f"password: {start}hunter2" for start in "*&!#@%[{'\"|>\u201c"),
        "password: !hunter2 x",
        "password: [hunter2]",
        "password: hunter2: x",
        "password: null",
        "password:hunter2",
        "password=hunter2: x",
        "pasword: hunter2",
        "password: hunter2\n  password: hunter2",
        "addr: a:1\n    password:hunter2",
        "cfg_servers: ['redis://:hunter2@a:1']",
    ],
)
def test_a_mistyped_password_is_refused_and_not_shown(refusal, line):
    assert "hunter2" not in refusal(with_lines(line))


def test_a_code_page_is_not_guessed_for_a_value(refusal):
    message = refusal(with_lines("password: pässe").encode("cp1252"))
    assert message == "2: cluster.password: not UTF-8 text; save the file as UTF-8"


@pytest.mark.parametrize("content", ["", "# nothing\n", "text", "- a\n", "[" * 5000, b"\xff\xfea"])
def test_other_files_are_refused(refusal, content):
    refusal(content)


@pytest.mark.parametrize("line", ["allow_commands: [SYNC]", "deny_commands: [GTE]"])
def test_command_lists_are_checked_against_the_table(refusal, line):
    key, command = line.removesuffix("]").split(": [")
    message = refusal(with_lines(line))
    assert message.startswith(f" cluster.{key}")
    assert command in message.upper()


def test_groups_are_required_without_a_config_server(load, refusal):
    assert "cluster.groups: required" in refusal("cluster:\n  cfg_servers: ['']\n")
    assert load("cluster:\n  cfg_servers: [a:1]\n").groups == ()


@pytest.mark.parametrize(
    ("cgroup", "files", "limited"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "50000 100000"}, True),
        ("0::/", {"cpu.max": "max 100000"}, False),
        ("1:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "9", "cpu/cpu.cfs_period_us": "9"}, True),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "9"}, False),
    ],
)
def test_a_cgroup_quota_limits_the_usable_cpus(tmp_path, cgroup, files, limited):
    tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (tree | {"proc/self/cgroup": cgroup}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cpus(tmp_path) == (1 if limited else len(os.sched_getaffinity(0)))


def test_check_validates_and_does_nothing_else(path):
    def check():
        command = [*REDISPROXY, "proxy-server", "-c", path, "--check"]
        result = subprocess.run(
            command, cwd=path.parent, capture_output=True, text=True, timeout=30
        )
        return result.returncode, result.stdout, result.stderr

    assert check() == (1, "", f"redisproxy: {path}: cannot be read: No such file or directory\n")
    path.write_text(GO_FILE)
    assert check() == (0, f"{path}: OK\n", "")
    assert list(path.parent.iterdir()) == [path]
