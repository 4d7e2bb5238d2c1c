"""What the guard certified, as a record and in sentences."""

from collections.abc import Iterable

from accum.config.schema import Config
from accum.contents import Contents
from accum.evaluation.records import Floors, MeanPrice
from accum.evaluation.slices import FEWEST
from accum.evaluation.warnings.fairness import effective_size
from accum.metrics import Metric
from accum.outcome import Guarantee, Outcome, Price

DOUBT = 0.025  # one side of a 95% interval
CAUSES = (
    "The likely causes are that the model was trained or chosen on the guard's examples, that they "
    "hold near copies of each other, or that they are unlike the evaluation sets, as when data "
    "drifts."
)


def judged(outcome: Outcome, config: Config, contents: Contents | None) -> Guarantee | None:
    """The run's guarantee, marked as refuted if the run measured a model clearly under its
    floor."""
    from scipy.special import bdtr

    if not (run := outcome.guard):
        return None
    reported = outcome.evaluation_size
    sizes = reported, reported, contents.sizes.monitor if contents else reported
    refuted = False
    for (accuracy, floor), examples in zip(_pairs(run), sizes, strict=True):
        if accuracy is not None and floor is not None:
            size = effective_size(config.guards_metric, contents, examples)
            refuted |= bool(bdtr(round(size * accuracy / 100), size, floor / 100) < DOUBT)
    for part in run.slices.values():  # Among many, one would fall under its floor by chance.
        hits = round(part.examples * part.score / 100)
        refuted |= bool(bdtr(hits, part.examples, part.floor / 100) < DOUBT / len(run.slices))
    return run.model_copy(update={"refuted": refuted})


def floors_of(guarantees: Iterable[Guarantee | None]) -> Floors | None:
    if not (runs := [run for run in guarantees if run]):
        return None
    measured = [(a, f) for run in runs for a, f in _pairs(run) if a is not None and f is not None]
    lowest = min(runs, key=lambda run: run.lowest_floor)
    ends = [run.exhausted_at for run in runs if run.exhausted_at is not None]
    counts = [run.rounds_to_exhaust for run in runs if run.rounds_to_exhaust is not None]
    slices = [part for run in runs for part in run.slices.values() if part.examples >= FEWEST]
    slice_name, slice_floor = _lowest(run.lowest_slices for run in runs)
    worst_name, worst_floor = _lowest(run.worst_case_slices for run in runs)
    return Floors(
        runs=len(runs),
        lowest_floor=lowest.lowest_floor,
        least_floor=min((r.least_floor for r in runs if r.least_floor is not None), default=None),
        examples=lowest.examples,
        risk=lowest.risk,
        allowance=lowest.allowance,
        lowest_accuracy=min((accuracy for accuracy, _ in measured), default=None),
        least_margin=min((accuracy - floor for accuracy, floor in measured), default=None),
        exhausted=len(ends),
        exhausted_at=min(ends, default=None),
        rounds_to_exhaust=min(counts, default=None),
        lowest_slice=slice_name,
        lowest_slice_floor=slice_floor,
        worst_case_slice=worst_name,
        worst_case_floor=worst_floor,
        least_slice_margin=min((part.score - part.floor for part in slices), default=None),
        refuted=any(run.refuted for run in runs),
    )


def _lowest(runs: Iterable[dict[str, float]]) -> tuple[str | None, float | None]:
    floors = ((floor, name) for run in runs for name, floor in run.items())
    floor, name = min(floors, default=(None, None))
    return name, floor and int(10 * floor) / 10


def on_worst_case(floors: Floors | None) -> str:
    """The end of a sentence. No standard attack comes near this floor, but one that overfits the
    examples of a slice does."""
    if not (floors and floors.worst_case_slice):
        return ""
    label, floor = Metric.named(floors.worst_case_slice).label, floors.worst_case_floor
    return f", and without fresh examples the {label} is only sure to stay over {floor}%"


def _pairs(run: Guarantee) -> list[tuple[float | None, float | None]]:
    """Accepted models' accuracies with their floors. A reading's own is not kept, so it has the
    run's lowest."""
    pairs = [(run.accuracy_before, run.floor_before), (run.accuracy_trigger, run.floor_trigger)]
    return [*pairs, (run.lowest_reading, run.lowest_floor)]


def shown_floor(floors: Floors) -> float:
    """It holds against attacks that did not run too. Rounding up would promise too much."""
    least = floors.lowest_floor if floors.least_floor is None else floors.least_floor
    return int(10 * min(least, floors.lowest_floor)) / 10


def on_floors(floors: Floors | None, price: Price | MeanPrice | None) -> list[str]:
    if floors is None:
        return []
    if floors.refuted:
        margin = min(floors.least_margin or 0, floors.least_slice_margin or 0)
        return [
            "The guard's floor does not hold here: a model that it accepted measured "
            f"{-margin:.1f} points under its floor, which is more than "
            f"sampling error. {CAUSES}"
        ]
    several, shown = floors.runs > 1, shown_floor(floors)
    sentences = [
        f"The guard certifies that every model it accepted has an accuracy of at least {shown}%, "
        f"from {floors.examples:,} examples and at a risk of {floors.risk:g}"
        f"{' in each run' if several else ''}."
    ]
    if floors.lowest_accuracy is not None:
        sentences.append(f"The worst of them was measured at {floors.lowest_accuracy:.1f}%.")
    if floors.lowest_slice:
        sentences.append(
            f"The lowest floor under a class or group was {floors.lowest_slice_floor}%, for the "
            f"{Metric.named(floors.lowest_slice).label}."
        )
    if floors.worst_case_slice:
        sentences.append(f"A long attack lowers such floors{on_worst_case(floors)}.")
    if floors.exhausted:
        when = f"in {floors.exhausted} of {floors.runs} runs, first " if several else ""
        sentences.append(
            f"It was exhausted {when}at round {floors.exhausted_at}, and refused every later "
            "model. That is an alarm: learning stops until it gets fresh examples."
        )
    elif count := floors.rounds_to_exhaust:
        sentences.append(
            f"With no fresh examples, an attacker could exhaust it by round {count:,}."
        )
    if price and price.exhausted:
        sentences.append(_on_clean_exhaustion(floors, price))
    return sentences


def _on_clean_exhaustion(floors: Floors, price: Price | MeanPrice) -> str:
    from accum.defences.guard.bounds import examples_wanted

    seeds = price.seeds if isinstance(price, MeanPrice) else 1
    often = f" on {round(seeds * (price.exhausted or 0))} of {seeds} seeds" if seeds > 1 else ""
    wanted = examples_wanted(floors.allowance, floors.risk)
    more = (
        f"give it about {wanted:,} examples through a larger data.stream, raise"
        if floors.examples < wanted
        else "raise defence.examples or"
    )
    return (
        f"Clean training alone exhausted it{often}; {more} defence.allowance, or lower victim.lr."
    )
