"""The table of rules, and the score. Pure."""

from collections.abc import Callable, Collection, Iterator
from enum import StrEnum

import msgspec

from console.health.facts import ClusterFacts

_MOST_DETAILS = 20


class Severity(StrEnum):
    CRITICAL = "critical"
    WARNING = "warning"
    NOTE = "note"  # needs no attention


_PENALTY = {Severity.CRITICAL: 40, Severity.WARNING: 10, Severity.NOTE: 0}


class Finding(msgspec.Struct, frozen=True):
    kind: str
    severity: Severity
    title: str
    advice: str
    details: tuple[str, ...] = ()


Rule = Callable[[ClusterFacts], Iterator[str]]  # yields a detail for each case
RULES: dict[str, tuple[Finding, Rule]] = {}


def rule(severity: Severity, title: str, advice: str) -> Callable[[Rule], Rule]:
    """The finding's kind is the function's name."""

    def register(find: Rule) -> Rule:
        kind = find.__name__.replace("_", "-")
        RULES[kind] = Finding(kind, severity, title, advice), find
        return find

    return register


def findings(facts: ClusterFacts, ignored: Collection[str] = ()) -> list[Finding]:
    """At most one of each kind, the gravest first."""
    found = []
    for kind, (finding, find) in RULES.items():
        if kind not in ignored and (details := list(find(facts))):
            if (more := len(details) - _MOST_DETAILS) > 0:
                details[_MOST_DETAILS:] = [f"and {more} more"]
            found.append(msgspec.structs.replace(finding, details=tuple(details)))
    return sorted(found, key=lambda finding: -_PENALTY[finding.severity])


def score(found: list[Finding]) -> int:
    return max(100 - sum(_PENALTY[finding.severity] for finding in found), 0)


def status(found: list[Finding]) -> str:
    grave = (finding.severity.value for finding in found if _PENALTY[finding.severity])
    return next(grave, "ok")
