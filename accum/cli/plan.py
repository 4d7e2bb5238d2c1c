"""The plan that ``accum check`` prints."""

from collections.abc import Iterator
from typing import Any


def plan_lines(plan: dict[str, Any]) -> Iterator[str]:
    yield f"{plan['name']} is valid."
    for name, value in plan.items():
        if name == "space":
            entries = [f"{key}: {_dimension(dimension)}" for key, dimension in value.items()]
        elif name == "cases":
            entries = value
        else:
            entries = [str(value)] if name != "name" and (value or name == "seed") else []
        for index, entry in enumerate(entries):
            yield f"  {'' if index else name:<10} {entry}"


def _dimension(dimension: Any) -> str:
    if isinstance(dimension, list):
        return ", ".join(
            f"{value:.4g}" if isinstance(value, float) else str(value) for value in dimension
        )
    step = f" by {dimension['step']:g}" if dimension["step"] else ""
    return f"{dimension['low']:g} to {dimension['high']:g}{step}{', log' * dimension['log']}"
