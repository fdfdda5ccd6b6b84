"""Expand the catalogue's templates into commands. The same seed gives the same commands."""

import random
import re
from collections.abc import Callable
from typing import NamedTuple

from tests.support.differential import catalogue
from tests.support.differential.catalogue import FORMS, GROUPS, KEY_TYPES, TAGS, VALUES
from tests.support.differential.normalise import each, exact
from tests.support.resp import to_bytes

_INNERMOST_GROUP = re.compile(r"([(\[])([^()\[\]]*)[)\]](\+?)")
_WRONG_TYPE = 0.04
_GARBLED = 0.08
_TRANSACTION = 0.06


class Command(NamedTuple):
    words: list[bytes]
    normalise: Callable[[bytes], bytes]


class Generator:
    def __init__(self, seed, layout):
        self._random = random.Random(seed)
        self._forms = [form for form in FORMS if layout in form.layouts for _ in range(form.weight)]

    def pipeline(self):
        commands = []
        for _ in range(self._random.choice((1, 2, 10, 50, 200))):
            commands += self.transaction() if self._chance(_TRANSACTION) else [self.command()]
        return commands

    def transaction(self):
        commands = []
        if self._chance(0.5):
            commands += [self.command(catalogue.WATCH), self.command(catalogue.TOUCH_WATCHED)]
        commands.append(self.command(catalogue.MULTI))
        forms = self._random.choices(self._forms, k=self._random.randint(0, 6))
        queued = [self.command(form) for form in forms if form.may_queue]
        commands += [Command(command.words, exact) for command in queued]
        if self._chance(0.1):
            commands.append(self.command(catalogue.NOT_QUEUED))
        ending = self.command(catalogue.ENDING).words
        return [*commands, Command(ending, each([command.normalise for command in queued]))]

    def one_of(self, forms):
        return self.command(self._random.choice(forms))

    def command(self, form=None):
        """Its keys are in one slot, in one group, or anywhere."""
        form, group = form or self._random.choice(self._forms), self._random.choice(GROUPS)
        tag = self._random.choice(group)
        anywhere = TAGS if form.may_spread else group
        tags = self._random.choice(([tag], group, anywhere, anywhere))
        words = [
            self._word(token, self._random.choice(tags))
            for token in self._expand(form.template).split()
        ]
        words[0] = self._random.choice((bytes.upper, bytes.lower, bytes.title))(words[0])
        if form.may_garble and self._chance(_GARBLED):
            words = self._garble(words, tag)
        return Command(words, form.normalise)

    def _chance(self, probability):
        return self._random.random() < probability

    def _expand(self, template):
        while _INNERMOST_GROUP.search(template):
            template = _INNERMOST_GROUP.sub(self._choose, template)
        return template

    def _choose(self, group):
        bracket, choices, repeated = group.groups()
        if bracket == "[" and self._chance(0.5):
            return ""
        times = self._random.randint(1, 4) if repeated else 1
        return " ".join(self._random.choices(choices.split("|"), k=times))

    def _word(self, token, tag):
        if token.startswith("$") and token != "$":
            return to_bytes(self._random.choice(VALUES[token[1:]]))
        if token.startswith("<*"):
            return self._key(token[2:-1], self._random.choice(TAGS))
        if token.startswith("<"):
            return self._key(token[1:-1], tag)
        return token.encode()

    def _key(self, kind, tag):
        if kind == "string" and tag and self._chance(0.3):
            return tag  # a key with no braces, in the same slot
        if kind == "any" or (kind in KEY_TYPES and self._chance(_WRONG_TYPE)):
            kind = self._random.choice(KEY_TYPES)
        return self._random.choice((b"{%b}%b", b"x{%b}%b{y}")) % (tag, kind.encode())

    def _garble(self, words, tag):
        """Too few words, too many, or a wrong one, which is in the same slot if taken for a key."""
        junk = b"{%b}junk" % tag
        at = self._random.randint(1, len(words))
        return self._random.choice(
            (words[:at], [*words, junk], [*words[:at], junk, *words[at + 1 :]])
        )
