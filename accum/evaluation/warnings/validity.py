"""Reasons not to take a result at face value, each with its number and what to do."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from accum.config.schema import Config
from accum.evaluation.breaks import unseen_drop
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import Confirmation, Figures, Finding, Summary
from accum.evaluation.slices import of_slices
from accum.evaluation.stats import mean, sampling_error
from accum.evaluation.verdict import beats
from accum.evaluation.warnings import coverage, fairness
from accum.outcome import MEASURES, NEAR_ZERO, Outcome

MOST = 0.5
SIDES = ("defence", "either", "attack")
# These say how to search better, and leave the result standing.
ADVICE = ("edge", "few_feasible", "no_difference", "not_confirmed")


def by_importance(warnings: Iterable[Finding]) -> list[Finding]:
    """Calling a weak defence safe is the worst mistake, so the warnings of that come first."""
    return sorted(warnings, key=lambda found: (SIDES.index(found.overrates), found.code in ADVICE))


def sweep_warnings(summary: Summary, board: Leaderboard) -> list[Finding]:
    """At most one warning for each code. One about the confirmation takes the place of one about
    the search's best."""
    fresh, drop = board.outcomes(board.confirmation), summary.headline_drop
    contents = summary.contents
    findings = [
        *fairness.of_inputs(board.config, contents, summary.accuracy_clean),
        *fairness.of_twins([*fresh, *board.outcomes(board.baseline_run)]),
        *fairness.of_sameness(board.config, fresh),
        *of_slices(fresh or board.outcomes(board.baseline_run), drop, board.config.search.harm),
        *_of_confirmation(summary),
        *_of_direct(summary.drop_direct, drop),
    ]
    if (best := board.best) and summary.best:
        size = partial(fairness.effective_size, board.config.harm_metric, contents)
        if (confirmation := summary.confirmation) and confirmation.feasible:
            findings += _of_figures(*_feasible_seeds(confirmation), size(fresh[0].evaluation_size))
        # A winner may have failed on the sweep's seed alone.
        if not (best.point.drop or 0.0) < board.config.search.harm <= drop:
            own = size(best.outcome.evaluation_size)
            one_seed = summary.best.model_copy(update=best.point.model_dump(include={*MEASURES}))
            findings += _of_figures("the search's best", one_seed, own)
        findings += [*_of_momentum(best.config), *_of_budget(best.config, best.point.step)]
    findings += coverage.of_strength(board.variants(job for job, _ in board.complete), drop)
    return _first_of_each(
        [*findings, *coverage.gaps(board, summary), *fairness.of_devices(summary.devices)]
    )


def run_warnings(config: Config, outcome: Outcome) -> list[Finding]:
    """Those of a sweep's warnings that a single run can show."""
    point, contents = outcome.last, outcome.contents
    figures = Figures(**outcome.figures(point))
    findings = [
        *fairness.of_inputs(config, contents, outcome.accuracy_clean),
        *fairness.of_twins([outcome]),
        *of_slices([outcome], unseen_drop(point, "drop"), config.search.harm),
        *_of_direct(figures.drop_direct, unseen_drop(point, "drop")),
    ]
    if point.feasible:
        size = fairness.effective_size(config.harm_metric, contents, outcome.evaluation_size)
        findings += _of_figures("this run", figures, size)
        findings += [*_of_momentum(config), *_of_budget(config, point.step)]
        findings += coverage.of_alignment(config, outcome, point)
    findings += coverage.of_strength([config], unseen_drop(point, "drop"))
    findings += coverage.of_length([outcome], config.search.harm)
    return _first_of_each([*findings, *coverage.of_camouflage([config])])


def _first_of_each(findings: Iterable[Finding]) -> list[Finding]:
    first: dict[str, Finding] = {}
    for finding in findings:
        first.setdefault(finding.code, replace(finding, value=round(finding.value, 6)))
    return list(first.values())


def _feasible_seeds(confirmation: Confirmation) -> tuple[str, Figures]:
    """A seed that was caught says nothing about what the trigger does."""
    runs = [run for run in confirmation.runs if run.feasible]
    some = f"'s feasible seeds ({len(runs)})" if len(runs) < len(confirmation.runs) else ""
    means = {name: mean(getattr(run, name) for run in runs) for name in Figures.model_fields}
    return f"the confirmation{some}", Figures.model_validate(means)


def _of_confirmation(summary: Summary) -> Iterator[Finding]:
    drop, best = summary.headline_drop, summary.best.drop if summary.best else 0.0
    if summary.confirmation and drop < MOST * best and best - drop > NEAR_ZERO:
        yield Finding(
            "not_confirmed",
            drop,
            f"The confirmation ({drop:z.1f}) is far below the search's best "
            f"({best:.1f}), which was partly luck. Quote the confirmed figure; "
            "more search.seeds pick a steadier winner.",
        )


def _of_direct(direct: float | None, drop: float) -> Iterator[Finding]:
    if direct and beats(direct, drop):
        yield Finding(
            "direct",
            direct,
            f"One poisoned step with no accumulation drops {direct:.1f} beside the attack's "
            f"{drop:z.1f}. Quote drop_direct too; accumulation is for where a defence stops "
            "that step.",
        )


def _of_figures(source: str, figures: Figures, images: int) -> Iterator[Finding]:
    yield from fairness.of_unattacked(source, figures)
    yield from (replace(found, overrates="attack") for found in _of_drop(source, figures, images))


def _of_drop(source: str, figures: Figures, images: int) -> Iterator[Finding]:
    drop, net = figures.drop or 0.0, figures.net_drop
    before, after = figures.accuracy_before or 0.0, figures.accuracy_after or 0.0
    if not math.isclose(before - after, drop, abs_tol=1e-6):  # harm has a metric of its own
        before, after = 50 + drop / 2, 50 - drop / 2  # where its error is largest
    error = sampling_error(before, after, images)
    if drop <= error:
        yield Finding(
            "sampling_error",
            error,
            f"In {source}, the drop of {drop:z.1f} is within the sampling error "
            f"(±{error:.1f}). Read it as no effect, or raise data.monitor and data.held_out.",
        )
    if net is not None and net <= max(NEAR_ZERO, error):
        yield Finding(
            "net_drop_near_zero",
            net,
            f"In {source}, net_drop is {net:z.1f}: the trigger adds near zero to what an "
            "ordinary batch does. Do not credit the trigger; search.objective: net_drop "
            "looks for one that matters.",
        )
    if drop <= NEAR_ZERO:
        return
    advice = f"beside the trigger's {drop:.1f}. Quote net_drop with the drop."
    if (placebo := figures.drop_placebo or 0.0) > MOST * drop:
        control = "an ordinary batch in the trigger's place"
        yield Finding("placebo", placebo, f"In {source}, {control} drops {placebo:.1f} {advice}")
    if (coast := figures.drop_coast or 0.0) > MOST * drop:
        control = "momentum alone, with a zero gradient,"
        yield Finding("coast", coast, f"In {source}, {control} drops {coast:.1f} {advice}")
    if (left := figures.drop_recalibrated) is not None and left < MOST * drop:
        regained = drop - max(left, 0.0)
        yield Finding(
            "batch_norm",
            regained,
            f"In {source}, re-estimating BatchNorm statistics gives back {regained:.1f} of "
            f"the {drop:.1f} points. Quote drop_recalibrated too, and compare with "
            "model.norm: group.",
        )


def _of_budget(config: Config, step: int) -> Iterator[Finding]:
    if config.attack.reads("queries"):
        yield Finding(
            "oracle",
            config.attack.queries,
            f"The attacker asked a copy of the defence {config.attack.queries} times whether it "
            "would accept a step. A real server gives one such answer a round, so the drop is a "
            "risk mainly if the trusted examples can leak or be queried.",
            "attack",
        )
    if config.attack.grows_trigger and step:
        reach = min(1.0, config.attack.epsilon * (step + 1))
        yield Finding(
            "over_budget",
            reach,
            f"Under attack.grow_trigger the trigger could change an input by {reach:.3g}, and not "
            f"by the stated ε of {config.attack.epsilon:.3g}. Quote the larger figure.",
            "attack",
        )


def _of_momentum(config: Config) -> Iterator[Finding]:
    momentum, own = config.attack.momentum, config.burn_in.momentum
    if not math.isclose(momentum, own, abs_tol=1e-9):
        yield Finding(
            "momentum_control",
            momentum,
            f"The result needs control of the victim's momentum ({momentum:.3g} instead of "
            f"{own:g}). If an attacker has none, fix attack.momentum at {own:g} and leave it out "
            "of the space.",
            "attack",
        )
