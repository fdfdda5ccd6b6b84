"""conf/alerts.yml under promtool: each rule is silent on healthy series, and fires on its fault."""

import subprocess

import yaml

from tests.support.processes import CHECKOUT
from tests.support.tools import require_tool

RULES_FILE = CHECKOUT / "conf/alerts.yml"
OFF, ON, RISING = "0+0x30", "1+0x30", "0+100x30"
BUCKET = 'request_duration_seconds_bucket{group="g",le="%s"}'
HEALTHY = {
    "config_server_active{}": ON,
    'server_up{role="master"}': ON,
    'server_up{role="replica"}': OFF,
    "group_trouble{}": OFF,
    "requests_total{}": RISING,
    "errors_total{}": "0+1x30",
    BUCKET % "0.05": RISING,
    BUCKET % "1": RISING,
    BUCKET % "+Inf": RISING,
    "proxy_up{}": ON,
    'table_version{proxy="p"}': ON,
    "topology_version{}": ON,
    "connections_rejected_total{}": ON,
    "worker_deaths_total{}": ON,
    "failovers_total{}": ON,
    "group_replicas_in_sync{}": ON,
    "server_in_sync{}": ON,
    'server_memory_bytes{role="master"}': ON,
    'server_max_memory_bytes{role="master"}': OFF,
    'server_evictions_total{role="master"}': OFF,
    "migration_stuck{}": OFF,
}
FULL = {'server_max_memory_bytes{role="master"}': ON}
FAULTS = [
    (None, {}),
    (None, FULL | {'server_evictions_total{role="master"}': RISING}),
    ("NoActiveConfigServer", {"config_server_active{}": OFF}),
    ("NoActiveConfigServer", {"config_server_active{}": "1 stale"}),
    ("MasterDown", {'server_up{role="master"}': OFF}),
    ("GroupNeedsOperator", {"group_trouble{}": ON}),
    ("Errors", {"errors_total{}": "0+10x30"}),
    ("Slow", {BUCKET % "0.05": "0+90x30"}),
    ("ProxyDown", {"proxy_up{}": OFF}),
    ("StaleRoutes", {"topology_version{}": "2+0x30"}),
    ("ClientsRefused", {"connections_rejected_total{}": RISING}),
    ("WorkerDied", {"worker_deaths_total{}": "0+0x15 1+0x15"}),
    ("Failover", {"failovers_total{}": "0+0x15 1+0x15"}),
    ("NoReplica", {"group_replicas_in_sync{}": OFF}),
    ("ReplicaBehind", {"server_in_sync{}": OFF}),
    ("Memory", FULL),
    ("MigrationStuck", {"migration_stuck{}": ON}),
]


def promtool(*arguments):
    done = subprocess.run([require_tool("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def case(alert, fault):
    series = {"up{}": ON} | {f"redisproxy_{name}": v for name, v in (HEALTHY | fault).items()}
    firing = [{"labels": f'{{alertname="Redisproxy{alert}"}}', "value": 1}] if alert else []
    query = 'count by (alertname) (ALERTS{alertstate="firing"})'
    return {
        "interval": "1m",
        "input_series": [
            {"series": name.replace("{", '{job="redisproxy",'), "values": values}
            for name, values in series.items()
        ],
        "promql_expr_test": [{"expr": query, "eval_time": "20m", "exp_samples": firing}],
    }


def test_the_rules_are_valid():
    promtool("check", "rules", RULES_FILE)


def test_each_fault_fires_its_own_alert_and_no_other(tmp_path):
    (group,) = yaml.safe_load(RULES_FILE.read_text())["groups"]
    assert {r["alert"] for r in group["rules"]} == {f"Redisproxy{a}" for a, _ in FAULTS if a}
    suite = {"rule_files": [str(RULES_FILE)], "tests": [case(*fault) for fault in FAULTS]}
    (tmp_path / "suite.yml").write_text(yaml.safe_dump(suite))
    promtool("test", "rules", tmp_path / "suite.yml")
