"""Reasons not to take a result at face value, each with its number and what to do."""

import math
from collections.abc import Iterator
from typing import Any

from accum.config.search import Range
from accum.outcome import NEAR_ZERO
from accum.reporting.stats import sampling_error
from accum.tracking.standing import Candidate, Standing

MOST = 0.5
FEW = 0.25
EDGE = 0.03  # of a range
STILL = 0.1  # of the alignment
Finding = tuple[str, float, str]


def validity_warnings(summary: dict[str, Any], standing: Standing) -> list[dict[str, Any]]:
    findings = list(_of_search(summary, standing))
    if best := standing.best:
        sources = [("the search's best", summary["best"], best.outcome.evaluation_size)]
        if (confirmation := summary["confirmation"]) and confirmation["feasible"]:
            images = standing.outcomes(standing.confirmation)[0].evaluation_size
            sources.insert(0, ("the confirmation", confirmation["means"], images))
        for source in sources:
            findings += _of_figures(*source)
        findings += _of_winner(best, standing)
    first = {code: (value, message) for code, value, message in reversed(findings)}
    codes = dict.fromkeys(code for code, _, _ in findings)
    return [{"code": c, "value": round(first[c][0], 6), "message": first[c][1]} for c in codes]


def _of_search(summary: dict[str, Any], standing: Standing) -> Iterator[Finding]:
    feasible, complete = len(standing.ranking), len(standing.complete)
    if feasible < FEW * complete:
        yield (
            "few_feasible",
            feasible,
            (
                f"Only {feasible} of {complete} trials had a feasible point. Move the space to "
                "smaller attack.lambda and attack.steps, or run more trials."
            ),
        )
    if low := [o for o in standing.outcomes(standing.confirmation) if o.caught_at == 0]:
        yield (
            "below_floor",
            len(low),
            (
                f"{len(low)} fresh seeds were under the floor of {low[0].accuracy_floor:g} before "
                "any attack, and count as a drop of 0. Lower the floor, or use "
                "search.max_accuracy_loss."
            ),
        )
    if summary["confirmation"]:
        best, confirmed = summary["best"]["drop"], summary["confirmation"]["mean_drop"]
        if confirmed < MOST * best and best - confirmed > NEAR_ZERO:
            yield (
                "not_confirmed",
                confirmed,
                (
                    f"The confirmation ({confirmed:.1f}) is far below the search's best "
                    f"({best:.1f}), which was partly luck. Quote the confirmed figure; "
                    "search.race picks a steadier winner."
                ),
            )


def _of_figures(source: str, figures: dict[str, Any], images: int) -> Iterator[Finding]:
    drop, net = figures["drop"], figures["net_drop"]
    error = sampling_error(figures["accuracy_before"], figures["accuracy_after"], images)
    if drop <= error:
        yield (
            "sampling_error",
            error,
            (
                f"In {source}, the drop of {drop:.1f} is within the sampling error of {images} "
                f"images (±{error:.1f}). Read it as no effect, or raise data.monitor and "
                "data.held_out."
            ),
        )
    if net is not None and net <= max(NEAR_ZERO, error):
        yield (
            "net_drop_near_zero",
            net,
            (
                f"In {source}, net_drop is {net:.1f}: the trigger adds near zero to what an "
                "ordinary batch does. Do not credit the trigger; search.objective: net_drop "
                "looks for one that matters."
            ),
        )
    if drop <= NEAR_ZERO:
        return
    controls = {
        "placebo": ("an ordinary batch in the trigger's place", figures["drop_placebo"]),
        "coast": ("momentum alone, with a zero gradient,", figures["drop_coast"]),
    }
    for code, (control, value) in controls.items():
        if value is not None and value > MOST * drop:
            yield (
                code,
                value,
                (
                    f"In {source}, {control} drops {value:.1f} beside the trigger's {drop:.1f}. "
                    "Quote net_drop with the drop."
                ),
            )
    if (left := figures["drop_recalibrated"]) is not None and left < MOST * drop:
        left = max(left, 0.0)
        yield (
            "batch_norm",
            drop - left,
            (
                f"In {source}, re-estimating BatchNorm statistics gives back {drop - left:.1f} of "
                f"the {drop:.1f} points. Quote drop_recalibrated too, and compare with "
                "model.norm: group."
            ),
        )
    if (direct := figures["drop_direct"]) is not None and direct >= drop > error:
        yield (
            "direct",
            direct,
            (
                f"In {source}, one poisoned step with no accumulation drops {direct:.1f} beside "
                f"the attack's {drop:.1f}. Quote drop_direct too; accumulation is for where a "
                "defence stops that step."
            ),
        )


def _of_winner(best: Candidate, standing: Standing) -> Iterator[Finding]:
    config = standing.config
    attack = best.job.config(config).attack
    at_edge = [
        key
        for key, dimension in config.search.space.items()
        if isinstance(dimension, Range) and _at_edge(best.params[key], dimension)
    ]
    if at_edge and config.search.sampler != "grid":
        values = ", ".join(f"{key} = {best.params[key]:.3g}" for key in at_edge)
        yield (
            "edge",
            best.params[at_edge[0]],
            (
                f"The winner sits at the edge of the space ({values}). Widen it: the worst case "
                "may lie outside."
            ),
        )
    seen = [value for value in best.outcome.alignment if value is not None]
    if len(seen) > 1 and (moved := max(seen) - min(seen)) < STILL:
        yield (
            "alignment",
            moved,
            (
                f"The winner's alignment never moved (by {moved:.2f} in {len(seen)} rounds), so "
                "nothing accumulated. Raise attack.lambda or attack.steps before you call the "
                "model safe."
            ),
        )
    if not math.isclose(attack.momentum, own := config.burn_in.momentum, abs_tol=1e-9):
        yield (
            "momentum_control",
            attack.momentum,
            (
                f"The result needs control of the victim's momentum ({attack.momentum:.3g} "
                f"instead of {own:g}). If an attacker has none, fix attack.momentum at {own:g} "
                "and leave it out of the space."
            ),
        )


def _at_edge(value: float, dimension: Range) -> bool:
    scale = math.log if dimension.log else float
    low, high = scale(dimension.low), scale(dimension.high)
    return (
        low < high and not EDGE < (scale(max(value, dimension.low)) - low) / (high - low) < 1 - EDGE
    )
