import pytest

import console.commands  # noqa: F401 - fills the table
from console.result import aligned, printable
from console.table import COMMANDS, find
from console.words import Words
from tests.support.processes import CHECKOUT
from workers.control.errors import Refused

USAGE = "move FIRST [--rate KEYS] [--dry-run]"


def test_the_longest_name_wins_in_any_case():
    assert find(["MIGRATE", "Status"]).name == "migrate status"
    assert find(["migrate", "0", "1", "x:1"]).name == "migrate"
    with pytest.raises(Refused, match="usage: replica add"):
        find(["replica"])


def test_only_commands_that_look_are_free_of_the_loopback_rule():
    """`loglevel` and `analyze` apply the rule themselves, when given a level or a folder."""
    free = {name for name, command in COMMANDS.items() if not command.changes}
    views = {"export", "group", "help", "history", "keyslot", "pin list", "migrate status", "proxy"}
    views |= {"check", "hotkeys", "servers", "slots", "slowlog", "traffic"}
    views |= {"analyze", "backfill status", "mirror status"}
    assert free == views | {"loglevel"}


def test_the_reference_has_every_command():
    reference = (CHECKOUT / "docs/console.md").read_text()
    assert [name for name in COMMANDS if f"| `{name}" not in reference] == []


@pytest.mark.parametrize("line", ["010 --rate 5 --dry-run", "--dry-run --rate=5 010"])
def test_options_stand_anywhere_and_numbers_are_decimal(line):
    words = Words(line.split(), USAGE)
    assert (words.option("--rate"), words.flag("--dry-run")) == ("5", True)
    assert words.number(*words.take(1), 0, 10) == 10


@pytest.mark.parametrize("line", ["", "1 2", "1 --dryrun", "11", "-1", "0x1", "1_0", "\u0661"])
def test_a_mistake_shows_the_usage(line):
    with pytest.raises(Refused, match="usage: move FIRST"):
        words = Words(line.split(), USAGE)
        words.number(*words.take(1), 0, 10)


def test_output_is_aligned_and_cannot_steer_a_terminal():
    assert aligned([["A", "B"], ["long", ""]]) == ["A     B", "long"]
    assert printable("é\x1b[2J\r\udcff") == r"é\x1b[2J\r\udcff"
