"""The table that ``accum doctor`` prints."""

from collections.abc import Iterator
from typing import Any

from accum.cli.display import printable


def diagnosis_lines(diagnosis: dict[str, Any]) -> Iterator[str]:
    rows = [["", "Check", "Where", "Found"]] + [
        ["ok" if check["ok"] else "FAILED", check["what"], check["where"], check["found"]]
        for check in diagnosis["checks"]
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield printable("  ".join(map(str.ljust, row, widths)).rstrip())
    yield ""
    places: dict[str, list[str]] = {}
    for check in diagnosis["checks"]:
        if check["remedy"]:
            places.setdefault(check["remedy"], []).append(check["where"])
    for remedy, names in places.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        yield printable(f"{names[0]}{others}: {remedy}")
    if diagnosis["ok"]:
        yield "Everything that was checked works."
