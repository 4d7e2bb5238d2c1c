"""Copies of attacks and defences, so that a probe leaves the originals' state alone."""

import copy
from collections.abc import Iterable
from contextlib import suppress
from typing import TypeVar

Forked = TypeVar("Forked")


def fork(original: Forked, shared: Iterable[object]) -> Forked:
    """A deep copy, but for the ``shared`` objects and what has no copy, such as an open file."""
    twin, memo = copy.copy(original), {id(thing): thing for thing in shared}
    memo[id(original)] = twin
    for name, value in vars(original).items():
        with suppress(TypeError):
            vars(twin)[name] = copy.deepcopy(value, memo)
    return twin
