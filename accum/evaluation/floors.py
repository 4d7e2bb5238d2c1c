"""What the guard certified, as a record and in sentences."""

from collections.abc import Iterable

from accum.evaluation.records import Floors, MeanPrice
from accum.outcome import Guarantee, Price


def floors_of(guarantees: Iterable[Guarantee | None]) -> Floors | None:
    if not (runs := [run for run in guarantees if run]):
        return None
    lowest = min(runs, key=lambda run: run.lowest_floor)
    ends = [run.exhausted_at for run in runs if run.exhausted_at is not None]
    counts = [run.rounds_to_exhaust for run in runs if run.rounds_to_exhaust is not None]
    return Floors(
        runs=len(runs),
        lowest_floor=lowest.lowest_floor,
        examples=lowest.examples,
        risk=lowest.risk,
        exhausted=len(ends),
        exhausted_at=min(ends, default=None),
        rounds_to_exhaust=min(counts, default=None),
    )


def on_floors(floors: Floors | None, price: Price | MeanPrice | None) -> list[str]:
    if floors is None:
        return []
    several = floors.runs > 1
    shown = int(10 * floors.lowest_floor) / 10  # rounding up would promise too much
    sentences = [
        f"The guard certifies that every model it accepted has an accuracy of at least {shown}%, "
        f"from {floors.examples:,} examples and at a risk of {floors.risk:g}"
        f"{' in each run' if several else ''}."
    ]
    if floors.exhausted:
        when = f"in {floors.exhausted} of {floors.runs} runs, first " if several else ""
        sentences.append(
            f"It was exhausted {when}at round {floors.exhausted_at}, and refused every later step. "
            "That is an alarm: learning stops until it gets fresh examples."
        )
    elif count := floors.rounds_to_exhaust:
        sentences.append(f"An attacker could exhaust it by round {count}, which is an alarm.")
    if price and price.exhausted:
        sentences.append(
            "Clean training alone can exhaust it; raise defence.examples or defence.allowance, or "
            "lower victim.lr."
        )
    return sentences
