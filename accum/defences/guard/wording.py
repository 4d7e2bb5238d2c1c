"""What a guard tells its owner. All of it depends on secret scores."""

from accum.defences.guard import bounds
from accum.defences.guard.ledger import Ledger
from accum.metrics import Metric

MOST_SHOWN = 24  # floors; with more, only the lowest are printed


def too_thin(ledger: Ledger) -> list[str]:
    """The slices of which the next accepted model could truly have lost over half. They become more
    as the answers wear the examples out. A class that the examples lack is one of them."""
    lowest = ledger.lowest_floors()
    return [name for name, floor in lowest.items() if floor <= ledger.tally[name].score / 2]


def on_thin(names: list[str]) -> str:
    more = f", and {len(names) - MOST_SHOWN:,} more" * (len(names) > MOST_SHOWN)
    return (
        "Too thin to protect, so that a model may lose over half of its score there: "
        f"{', '.join(names[:MOST_SHOWN])}{more}."
    )


def described(ledger: Ledger) -> str:
    names = sorted(ledger.tally, key=lambda name: (name != ledger.whole, ledger.floors[name]))
    shown = [name for name in ledger.tally if name in names[:MOST_SHOWN] or name in ledger.at_least]
    width, least = max(map(len, shown)), ledger.least_scores
    lines = [
        f"Guard: {ledger.checks:,} checks and {ledger.refusals:,} refusals, at a risk of "
        f"{ledger.risk:g}. It wants {ledger.wanted:,} fresh examples a check.",
        f"{'':{width}}  floor  score  must keep  examples",
    ]
    for name in shown:
        count, floor = ledger.tally[name], int(10 * ledger.floors[name]) / 10
        lines.append(
            f"{name:{width}}  {floor:5.1f}  {count.score:5.1f}  {least[name]:9.1f}  {count.size:8,}"
        )
    if hidden := len(names) - len(shown):
        lines.append(f"{hidden:,} higher floors are not shown.")
    if thin := too_thin(ledger):
        lines.append(on_thin(thin))
    lines += (on_examples_needed(ledger, name) for name in ledger.at_least)
    if ledger.exhausted:
        lines.append(on_exhaustion(ledger))
    return "\n".join(lines)


def on_examples_needed(ledger: Ledger, name: str) -> str:
    """For a floor that the owner has asked for."""
    least, score, size = ledger.at_least[name], ledger.best[name], ledger.tally[name].size
    asked = f"at_least asks for a floor of {least:g} under {name}"
    if size and score <= least:
        return f"{asked}, but the model scores only {score:.1f} on its {size:,} examples."
    if not size:
        return f"{asked}, but no example counts for it."
    now = bounds.examples_to_prove(score, least, ledger.levels(ledger.tally)[name])
    return (
        f"{asked}. At a score of {score:.1f}, the next check needs {now:,} examples of it, and "
        f"later ones more; it has {size:,}."
    )


def on_too_few(ledger: Ledger) -> str:
    name, allowance, risk = ledger.out_of_reach, ledger.allowance, ledger.risk
    if name in ledger.at_least and ledger.least_floors[name] == ledger.at_least[name]:
        return on_examples_needed(ledger, name)
    count = ledger.tally[ledger.whole]
    fewest = bounds.examples_needed(allowance, risk, 2, accuracy=count.score)
    even = ", with equally many of each class," if ledger.whole == "balanced" else ""
    return (
        f"{count.size:,} examples{even} are too few for an allowance of {allowance:g} points at a "
        f"risk of {risk:g}: a model of this accuracy needs {fewest:,} to start, and about "
        f"{bounds.examples_wanted(allowance, risk, count.score):,} for "
        f"{bounds.PLANNED_CHECKS:,} checks"
    )


def on_exhaustion(ledger: Ledger) -> str:
    is_full = ledger.examples - ledger.lots[0].start >= ledger.limit
    full = f" If a whole window of {ledger.limit:,} does not end this, it needs a larger window=."
    return (
        "The guard is exhausted: it has too few examples to prove the "
        f"{_label(ledger.out_of_reach)} of any model, and refuses all until it gets fresh examples "
        "through `add`. The last accepted model keeps its floors." + full * is_full
    )


def on_stall(ledger: Ledger) -> str:
    why = (
        on_exhaustion(ledger)
        if ledger.exhausted
        else f"The last was refused for its {_label(ledger.cause)}. The stream may be poisoned, or "
        "the data may have drifted."
    )
    return f"The guard has refused {ledger.in_a_row:,} models in a row, on {ledger.cause}. {why}"


def _label(name: str | None) -> str:
    return Metric.named(name or "accuracy").label
