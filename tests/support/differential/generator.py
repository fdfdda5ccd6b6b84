"""Expand the catalogue's templates into commands. The same seed gives the same commands."""

import random
import re
from collections.abc import Callable
from typing import NamedTuple

from tests.support.differential.catalogue import FORMS, KEY_TYPES, TAGS, VALUES
from tests.support.resp import to_bytes

_INNERMOST_GROUP = re.compile(r"([(\[])([^()\[\]]*)[)\]](\+?)")
_WRONG_TYPE = 0.04
_GARBLED = 0.08


class Command(NamedTuple):
    words: list[bytes]
    normalise: Callable[[bytes], bytes]


class Generator:
    def __init__(self, seed, layout):
        self._random = random.Random(seed)
        self._forms = [form for form in FORMS if layout in form.layouts for _ in range(form.weight)]

    def pipeline(self):
        return [self.command() for _ in range(self._random.choice((1, 2, 10, 50, 300)))]

    def command(self):
        form, tag = self._random.choice(self._forms), self._random.choice(TAGS)
        spread = form.may_spread and self._random.random() < 0.5
        words = [
            self._word(token, self._random.choice(TAGS) if spread else tag)
            for token in self._expand(form.template).split()
        ]
        words[0] = self._random.choice((bytes.upper, bytes.lower, bytes.title))(words[0])
        if form.may_garble and self._random.random() < _GARBLED:
            words = self._garble(words, tag)
        return Command(words, form.normalise)

    def _expand(self, template):
        while _INNERMOST_GROUP.search(template):
            template = _INNERMOST_GROUP.sub(self._choose, template)
        return template

    def _choose(self, group):
        bracket, choices, repeated = group.groups()
        if bracket == "[" and self._random.random() < 0.5:
            return ""
        times = self._random.randint(1, 4) if repeated else 1
        return " ".join(self._random.choices(choices.split("|"), k=times))

    def _word(self, token, tag):
        if token.startswith("$"):
            return to_bytes(self._random.choice(VALUES[token[1:]]))
        if token.startswith("<*"):
            return self._key(token[2:-1], self._random.choice(TAGS))
        if token.startswith("<"):
            return self._key(token[1:-1], tag)
        return token.encode()

    def _key(self, kind, tag):
        if kind == "string" and tag and self._random.random() < 0.3:
            return tag  # a key with no braces, in the same slot
        if kind == "any" or (kind in KEY_TYPES and self._random.random() < _WRONG_TYPE):
            kind = self._random.choice(KEY_TYPES)
        return self._random.choice((b"{%b}%b", b"x{%b}%b{y}")) % (tag, kind.encode())

    def _garble(self, words, tag):
        """Too few words, too many, or a wrong one, which is in the same slot if taken for a key."""
        junk = b"{%b}junk" % tag
        at = self._random.randint(1, len(words))
        return self._random.choice(
            (words[:at], [*words, junk], [*words[:at], junk, *words[at + 1 :]])
        )
