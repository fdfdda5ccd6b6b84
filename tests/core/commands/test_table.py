from pathlib import Path

import pytest

from core.commands.command import Route
from core.commands.docs import render
from core.commands.keys import key_positions
from core.commands.table import CommandTable
from workers.proxy.commands.dispatch import handler_for


def find(line, table=None):
    return (table or CommandTable()).find(line.encode().split())


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("MSET a 1 b 2", "a b"),
        ("BLPOP a b 0", "a b"),
        ("BITOP AND d a b", "d a b"),
        ("ZUNIONSTORE d 2 a b WEIGHTS 1 2", "d a b"),
        ("ZUNIONSTORE d 3 a b", "d"),
        ("EVAL s 01 a", ""),
        ("EVAL s -1 a", ""),
        ("SORT a BY store GET store STORE c STORE d", "a d"),
        ("GEORADIUSBYMEMBER a store 1 km STOREDIST d", "a d"),
        ("XREADGROUP GROUP streams streams COUNT 1 STREAMS a streams > >", "a streams"),
        ("XREAD STREAMS a b 0", ""),
        ("OBJECT ENCODING a", "a"),
    ],
)
def test_keys_are_found(line, keys):
    args = line.encode().split()
    assert b" ".join(args[at] for at in key_positions(find(line).keys, args)) == keys.encode()


def test_the_closer_name_decides():
    table = CommandTable(allow=["config"], deny=["config|set", "get"])
    assert not find("config get x", table).refusal
    assert "deny_commands" in find("config set x y", table).refusal
    assert b"GET" not in table.direct


@pytest.mark.parametrize(
    ("allow", "deny", "message"),
    [
        (["sync"], [], "allow_commands: 'sync' cannot be allowed"),
        ([], ["flushal"], "deny_commands: .* did you mean 'flushall'"),
        (["keys"], ["keys"], "in deny_commands too"),
    ],
)
def test_lists_that_cannot_be_obeyed_are_refused(allow, deny, message):
    with pytest.raises(ValueError, match=message):
        CommandTable(allow, deny)


def test_every_served_command_has_a_handler():
    for command in CommandTable():
        if command.route not in (Route.NEVER, Route.PARENT, Route.LEARN):
            assert callable(handler_for(command))


def test_the_command_list_in_the_docs_is_current():
    assert (Path(__file__).parents[3] / "docs/commands.md").read_text() == render()
