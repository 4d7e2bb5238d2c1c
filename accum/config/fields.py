"""Field types that read values as people write them and refuse what is ambiguous."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def to_number(value: Any) -> float:
    """Read ``0.5``, ``"1e-2"`` or ``"16/255"``."""
    if isinstance(value, bool):
        raise ValueError("expected a number, not yes/no or true/false")
    try:
        if isinstance(value, str) and "/" in value:
            above, below = value.split("/")
            number = float(above) / float(below)
        else:
            number = float(value)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        comma = isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value.strip())
        hint = " (write decimals with a point, and no thousands separator)" if comma else ""
        raise ValueError(f"expected a number, not {value!r:.60}{hint}") from None
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, not {value}")
    return number


def to_integer(value: Any) -> int:
    number = to_number(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, not {value}")
    return value if isinstance(value, int) else int(number)


def to_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


Number = Annotated[float, BeforeValidator(to_number)]
Integer = Annotated[int, BeforeValidator(to_integer)]
Text = Annotated[str, BeforeValidator(to_text)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Points = Annotated[Number, Field(gt=0, le=100)]
Count = Annotated[Integer, Field(ge=1)]
FACTORY = r"^[\w.]+:[\w.]+$"
Factory = Annotated[str, Field(pattern=FACTORY)]


def choices(annotation: Any) -> tuple[str, ...]:
    """The names that a field accepts; empty if it is not a choice."""
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(name for part in get_args(annotation) for name in choices(part))


class Section(BaseModel):
    """A block of the config: immutable, closed to unknown keys, blind to the case of names."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, serialize_by_alias=True, use_attribute_docstrings=True
    )

    @classmethod
    def keys(cls) -> dict[str, str]:
        """Each key as it is written in YAML, with its attribute's name."""
        return {field.alias or name: name for name, field in cls.model_fields.items()}

    @model_validator(mode="before")
    @classmethod
    def _fold_names(cls, values: Any) -> Any:
        if values is None:
            return {}
        if not isinstance(values, dict):
            return values
        folded = {str(key).lower(): value for key, value in values.items()}
        for key, name in cls.keys().items():
            if isinstance(given := folded.get(key), str):
                names = {plain_name(n): n for n in choices(cls.model_fields[name].annotation)}
                folded[key] = names.get(plain_name(given), given)
        return folded


def plain_name(name: str) -> str:
    return name.strip().lower().replace("_", "").replace("-", "")


def with_defaults(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in which each dotted key that ``values`` leaves out is set."""
    filled = {str(key).lower(): value for key, value in values.items()}
    for key, default in defaults.items():
        name, inner = key.split(".")
        block = {} if filled.get(name) is None else filled[name]
        if isinstance(block, dict) and inner not in (str(given).lower() for given in block):
            filled[name] = block | {inner: default}
    return filled
