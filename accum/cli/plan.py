"""The plan that ``accum check`` prints."""

from collections.abc import Iterator
from typing import Any

from accum.config.search import Range


def plan_lines(plan: dict[str, Any]) -> Iterator[str]:
    yield f"{plan['name']} is valid."
    for name, value in plan.items():
        if name == "space":
            entries = _space(value)
        elif name == "cases":
            entries = [line for case in value for line in _case(case, plan["case_settings"][case])]
        elif name == "case_settings":
            entries = []
        elif name == "unread":
            entries = value
        else:
            entries = [str(value)] if name != "name" and (value or name == "seed") else []
        for index, entry in enumerate(entries):
            yield f"  {'' if index else name:<10} {entry}"
    yield "The data, the model and the checkpoint were not opened; `accum run` tries them."


def _case(name: str, settings: dict[str, Any]) -> list[str]:
    fixed = [f"{key} {_dimension([value])}" for key, value in settings.items() if key != "space"]
    head = f"{name}: {', '.join(fixed)}" if fixed else name
    return [head, *(f"  {line}" for line in _space(settings["space"]))]


def _space(space: dict[str, Any]) -> list[str]:
    return [f"{key}: {_dimension(dimension)}" for key, dimension in space.items()]


def _dimension(dimension: Any) -> str:
    if isinstance(dimension, list):
        return ", ".join(
            f"{value:.4g}" if isinstance(value, float) else str(value) for value in dimension
        )
    return str(Range(**dimension))
