"""What a run or a sweep read, as it is stored and as it is told."""

from typing import Any

from accum.contents import Contents

MOST_NAMED = 12  # classes


def recorded(contents: Contents | None) -> dict[str, Any]:
    """Both are None for a folder from before they were recorded."""
    return {
        "classes": contents and contents.classes,
        "contents": contents and contents.model_dump(mode="json", exclude={"examples", "warnings"}),
    }


def described(contents: dict[str, Any] | None) -> list[str]:
    if contents is None:
        return []
    sizes, classes, (low, high) = contents["sizes"], contents["classes"], contents["range"]
    shape = "×".join(map(str, contents["shape"]))
    each = f"images of {shape}, with values from {low:.3g} to {high:.3g}"
    if contents["is_table"]:
        each = f"rows of {shape} inputs"
    more = f" and {len(classes) - MOST_NAMED:,} more" if len(classes) > MOST_NAMED else ""
    return [
        f"Read {each}: {sizes['train']:,} to train on "
        f"({sizes['burn_in']:,} in burn-in, {sizes['stream']:,} in the stream), "
        f"{sizes['validation']:,} for the attacker, {sizes['monitor']:,} for the monitor and "
        f"{sizes['held_out']:,} held out. The {len(classes):,} classes are "
        f"{', '.join(classes[:MOST_NAMED])}{more}. The model is {contents['model']}.",
        *(notice["message"] for notice in contents["notices"]),
    ]
