"""The examples that a guard holds. They are a copy on the CPU, so that neither the user nor a
random transform can change them."""

import hashlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from accum.data.copies import repeats_by_chance
from accum.data.dataset import Examples, Source
from accum.data.files import some
from accum.data.groups import MOST_GROUPS
from accum.data.kinds import InputKind
from accum.data.labels import IGNORE_INDEX, NO_LABEL, indexed, names_of_outputs
from accum.data.tables.cells import spelling
from accum.defences.guard import lots
from accum.defences.guard.lots import ORIGIN
from accum.errors import InputError

REMEMBERED = 10**6  # the latest examples, which are recognised if they come again
POPULAR = 20  # inputs, which may be all that a lot holds
LONGEST_RUN = 100  # repeats that are kept of lots with nothing fresh; further ones are left out


@dataclass
class Form:
    """What the first examples have settled for all later ones."""

    keys: dict[str, Any]
    """``label``, ``ignore`` and ``keep``."""
    balanced: bool
    kind: InputKind
    columns: list[list[str]]
    classes: tuple[str, ...]
    order: tuple[str, ...]
    is_placed: bool = False
    """Whether ``classes`` has become the class of each of the model's outputs."""
    present: tuple[int, ...] = ()
    """The classes that the first examples held."""
    groups: tuple[str, ...] = ()


class Repeats(NamedTuple):
    """Examples that the guard has had before. Of a lot's, it keeps about as many as the lot has
    fresh ones, and their weights make up for the rest."""

    examples: Examples
    places: np.ndarray
    """For each, the number of a fresh example of its lot. It is in the same windows as that."""
    weights: np.ndarray

    def between(self, start: int, end: float) -> "Repeats":
        chosen = np.flatnonzero((start <= self.places) & (self.places < end))
        return Repeats(self.examples.select(chosen), self.places[chosen], self.weights[chosen])


@dataclass
class GuardExamples:
    form: Form
    held: Examples
    repeats: Repeats
    digest: str
    """Of all that it was given."""
    start: int = 0
    """How many earlier ones it no longer holds."""
    seen: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """A hash of each example and of each lot."""

    @classmethod
    def first(cls, examples: object, groups: object, balanced: bool, **keys: Any) -> Self:
        given = lots.read(examples, groups, keys)
        with lots.in_its_own_words():
            classes, source = indexed(given.source, lots.kept(keys))
        if not classes:
            raise InputError(f"{ORIGIN} have no labels")
        form = Form(keys, balanced, source.kind, given.columns, classes, source.order)
        none = replace(source.train.select(slice(0)), groups=np.empty(0, np.int64))
        own = cls(form, none, Repeats(none, *np.empty((2, 0))), given.digest(balanced))
        own._take(source)
        form.present = tuple(np.unique(own.held.labels).tolist())
        return own

    def add(self, examples: object, groups: object) -> int:
        """Returns how many of them are fresh."""
        if self.form.groups and groups is None:
            raise InputError("the guard protects groups, so fresh examples need groups= too")
        given = lots.read(examples, groups, self.form.keys)
        self._check_form(given)
        if count := self._take(self._labelled(given.source)):
            self.digest = hashlib.sha256(f"{self.digest}{given.digest(False)}".encode()).hexdigest()
        return count

    def window(self, start: int, size: int) -> Examples:
        return self.held.select(slice(start - self.start, start - self.start + size))

    def with_repeats(self, start: int, size: int) -> tuple[Examples, np.ndarray]:
        """The window, followed by its repeats; and their weights."""
        own, repeats = self.window(start, size), self.repeats.between(start, start + size)
        return _joined(own, repeats.examples), repeats.weights

    def drop_before(self, start: int) -> None:
        if start > self.start:  # A slice would keep all of the memory.
            self.held = self.held.select(np.arange(start - self.start, len(self.held)))
            self.start, self.repeats = start, self.repeats.between(start, np.inf)

    def fits(self, width: int) -> Sequence[str] | None:
        return names_of_outputs(self.form.classes, self.form.order, width)

    def place_labels(self, width: int) -> None:
        """The first model's head decides. A later one may have outputs added at its end."""
        form = self.form
        if not form.is_placed and (names := self.fits(width)):
            places = np.array([names.index(name) for name in form.classes])
            self.held = replace(self.held, labels=places[self.held.labels])
            again = self.repeats.examples
            self.repeats = self.repeats._replace(
                examples=replace(again, labels=places[again.labels])
            )
            form.present = tuple(places[[*form.present]].tolist())
            form.classes = form.order = tuple(names)
            form.is_placed = True

    def _check_form(self, given: lots.Given) -> None:
        first = _described(self.form.kind, self.held, self.form.columns)
        now = _described(given.source.kind, given.source.train, given.columns)
        for what in first:
            if first[what] != now[what]:
                raise InputError(
                    f"fresh examples must have the form of the first, whose {what} "
                    f"{first[what]!s:.200}, not {now[what]!s:.200}"
                )
        pairs = zip(self.form.kind.parts, given.source.kind.parts, strict=False)
        if any(new.dtype.is_floating_point > old.dtype.is_floating_point for old, new in pairs):
            raise InputError("fresh examples have floats where the first had integers")

    def _labelled(self, source: Source) -> Source:
        """A few examples may lack classes, so their labels are looked up among the known ones."""
        names, codes = np.unique(source.train.labels, return_inverse=True)
        places = [self._place(self.form.classes, str(name)) for name in names]
        unknown = [str(name) for name, place in zip(names, places, strict=True) if place < 0]
        marks = (*NO_LABEL, "-1", str(IGNORE_INDEX))
        if unknown := [name for name in unknown if name.strip().lower() not in marks]:
            raise InputError(
                f"fresh examples have the labels {some(unknown)}, but the first model's classes "
                f"are {some(self.form.classes)}; make the guard on a model with an output for each"
            )
        labels = np.array(places, dtype=np.int64)[codes]
        return source.with_sets([replace(source.train, labels=labels).select(labels >= 0)])

    def _place(self, names: Sequence[str], name: str) -> int:
        if name in names or "spellings" in lots.kept(self.form.keys):
            return names.index(name) if name in names else -1
        return next((n for n, known in enumerate(names) if spelling(known) == spelling(name)), -1)

    def _take(self, source: Source) -> int:
        if not len(source.train):
            return 0
        again, doubts = lots.copies_in(source, self.form.keys)
        hashes = np.array([_hash(row.tobytes()) for row in source.train.inputs], dtype=np.int64)
        lot = _hash(np.sort(hashes[~again]).tobytes())
        if lot in self.seen and (~again).sum() > 1:
            again = np.ones_like(again)
        elif (known := np.isin(hashes, self.seen[pd.Index(self.seen).isin(hashes)])).any():
            again = again | (known & ~repeats_by_chance(source.train.inputs, self.held.inputs))
        new, groups = self._grouped(source.train)
        for doubt in doubts:
            warnings.warn(doubt, RuntimeWarning, stacklevel=4)
        # A window may hold only a part of a later lot, and that may have come sorted.
        draws = np.random.default_rng(had := self.start + len(self.held))
        fresh = draws.permutation(np.flatnonzero(~again)) if had else np.flatnonzero(~again)
        if again.any():
            self._keep_repeats(new.select(again), hashes[again], had, len(fresh), draws)
        self.held, self.form.groups = _joined(self.held, new.select(fresh)), groups
        if len(fresh):
            self.seen = np.concatenate([self.seen, hashes[~again], [lot]])[-REMEMBERED:]
        return len(fresh)

    def _keep_repeats(
        self, new: Examples, hashes: np.ndarray, had: int, fresh: int, draws: np.random.Generator
    ) -> None:
        """Those of a lot with nothing fresh count with the next, unless they are many different
        ones: then the lot was only given again."""
        old, room = self.repeats, max(1, fresh)
        if not fresh and (len({*hashes}) > POPULAR or (old.places == had).sum() >= LONGEST_RUN):
            return
        chosen, weights = _thinned(hashes, room, draws)
        places = draws.permutation(max(room, len(chosen)))[: len(chosen)] % room
        self.repeats = Repeats(
            _joined(old.examples, new.select(chosen)),
            np.concatenate([old.places, had + places]),
            np.concatenate([old.weights, weights]),
        )

    def _grouped(self, new: Examples) -> tuple[Examples, tuple[str, ...]]:
        known = [*self.form.groups]
        if new.groups is None:
            return replace(new, groups=np.full(len(new), -1)), tuple(known)
        names, codes = np.unique(new.groups, return_inverse=True)
        if len(names) <= 2 * MOST_GROUPS:
            for name in filter(None, names.tolist()):
                known += [name] * (self._place(known, name) < 0)
        if max(len(known), len(names) - 1) > MOST_GROUPS:
            raise InputError(
                f"groups= has over {MOST_GROUPS} different values; put numbers such as ages into "
                "a few ranges first"
            )
        places = np.array([self._place(known, name) for name in names.tolist()], dtype=np.int64)
        return replace(new, groups=places[codes]), tuple(known)


def _thinned(
    hashes: np.ndarray, room: int, draws: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of about ``room`` of these rows, and weights that make up for the rest."""
    by_row, step = np.argsort(hashes, kind="stable"), max(1, len(hashes) / room)
    runs = np.split(by_row, np.flatnonzero(np.diff(hashes[by_row])) + 1)
    # Each input keeps its exact weight, unless they are so many that some must be left out.
    runs = runs if len(runs) <= room + POPULAR else [by_row]
    chosen, weights = [], []
    for run in runs:
        count = math.ceil(len(run) / step - 1e-9)
        chosen += [*run[((np.arange(count) + draws.random()) * len(run) / count).astype(int)]]
        weights += [len(run) / count] * count
    return np.array(chosen), np.array(weights)


def _described(kind: InputKind, examples: Examples, columns: list[list[str]]) -> dict[str, object]:
    is_plain = [part.name for part in kind.parts] in ([], [None])
    return {
        "columns were": columns or None,
        "shape was": examples.inputs.shape[1:],
        "parts were": None if is_plain else [(part.name, part.shape) for part in kind.parts],
        "nesting was": kind.paths,
        "pixels were bytes:": examples.inputs.dtype == np.uint8,
    }


def _joined(first: Examples, second: Examples) -> Examples:
    if not len(first):
        return Examples(second.inputs, second.labels, groups=second.groups)
    if not len(second):
        return first
    inputs, labels, groups = (
        np.concatenate([getattr(each, part) for each in (first, second)])
        for part in ("inputs", "labels", "groups")
    )
    return Examples(inputs, labels, groups=groups)


def _hash(content: bytes) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()[:8], signed=True)
