"""Read the examples that a user hands to a guard, with the code that reads them for a run."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from accum.config.schema import problems
from accum.config.victim import DataConfig
from accum.data.copies import check_independent, find_copies
from accum.data.dataset import Source
from accum.data.objects import Inputs, Reader, splits_of
from accum.defences.guard.scoring import evenly
from accum.errors import InputError
from accum.randomness import apart

ORIGIN = "the guard's examples"


class Given(NamedTuple):
    source: Source
    """Its labels and groups are as the user wrote them."""
    inputs: Inputs
    columns: list[list[str]]
    """Of each input that was a DataFrame."""

    def digest(self, balanced: bool) -> str:
        """Of the examples as they were given, copies included."""
        if (labels := self.source.train.labels).dtype.kind not in "iub":
            labels = np.unique(labels, return_inverse=True)[1]
        labels, digest = labels.astype(np.int64), hashlib.sha256()
        rows = evenly(labels, np.unique(labels).tolist()) if balanced else slice(None)
        inputs = (self.inputs[path][rows] for path in sorted(self.inputs, key=str))
        for values in (*inputs, labels[rows]):
            digest.update(f"torch.{values.dtype}{values.shape}".encode())
            digest.update(np.ascontiguousarray(values).data)
        return digest.hexdigest()


def read(examples: object, groups: object, keys: Mapping[str, Any]) -> Given:
    """``groups`` is a value for each example, or the name or place of that part of them."""
    is_name = isinstance(groups, str | int)
    with in_its_own_words(), apart():
        group = groups if is_name or groups is None else "groups="
        config = DataConfig.model_validate({**keys, "group": group})
        reader = Reader(config, ORIGIN, None if is_name else groups)
        train, tests = splits_of(examples, ORIGIN)
        found = [reader.training(examples)] if train is examples else reader.first_labelled(tests)
        if not found:
            raise InputError(f"{ORIGIN} have no labelled `test`, and a model may have seen `train`")
        source = reader.source_of(found)
        return Given(source, found[0][0], reader.columns)


def copies_in(source: Source, keys: Mapping[str, Any]) -> tuple[np.ndarray, list[str]]:
    """Which examples repeat an earlier one, and what the user must be warned of."""
    with in_its_own_words():
        found, copies = find_copies(source, kept(keys))
        check_independent(found.notices)
    doubts = [each.message for each in found.notices if each.warning]
    return np.zeros(len(source.train), bool) if copies is None else copies, doubts


def kept(keys: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(DataConfig.model_validate(keys).keep)


@contextmanager
def in_its_own_words() -> Iterator[None]:
    """Reword an error that names a config's key, since the guard has arguments instead."""
    try:
        yield
    except ValidationError as error:
        raise InputError(problems(error)[0][1]) from None
    except InputError as error:
        message = re.sub(r"data\.(label|ignore|keep)(: )?", r"\1=", str(error))
        raise InputError(re.sub(r"data\.group(: groups=|: )?", "groups=", message)) from None
