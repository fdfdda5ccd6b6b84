"""The command that inspects the cluster."""

import msgspec

from console.health import rules  # noqa: F401 - fills the table of rules
from console.health.findings import RULES, findings, score, status
from console.health.gather import gather
from console.result import Result
from console.table import Operator, command
from console.words import Words


@command("check [--ignore KINDS]", "Inspect the cluster: a health score, and what to do")
async def check(operator: Operator, words: Words) -> Result:
    words.take(0)
    ignored = set(filter(None, words.option("--ignore").split(",")))
    if unknown := ignored - RULES.keys():
        raise words.misuse(f"no finding is called {min(unknown)}; there are {', '.join(RULES)}")
    found = findings(await gather(operator.leader), ignored)
    lines = [f"Health {score(found)}/100: {status(found)}"]
    for finding in found:
        lines += ["", f"{finding.severity.upper()} {finding.kind}: {finding.title}"]
        lines += [*(f"  - {detail}" for detail in finding.details), f"  To do: {finding.advice}"]
    data = {"score": score(found), "status": status(found), "findings": msgspec.to_builtins(found)}
    return Result(data, lines, needs_attention=status(found) != "ok")
