"""Reasons not to take a result at face value, each with its number and what to do."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from accum.config.schema import Config
from accum.contents import Contents
from accum.evaluation.breaks import unseen_drop
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.stats import mean, sampling_error
from accum.evaluation.verdict import beats, headline_drop
from accum.evaluation.warnings import coverage, fairness, hardware
from accum.evaluation.warnings.findings import Finding, as_warnings
from accum.outcome import NEAR_ZERO, Outcome

MOST = 0.5


def sweep_warnings(
    summary: dict[str, Any], board: Leaderboard, contents: Contents | None
) -> list[dict[str, Any]]:
    """One for each code. The confirmation is looked at before the search's best."""
    fresh, drop = board.outcomes(board.confirmation), headline_drop(summary)
    findings = [
        *fairness.of_inputs(board.config, contents, summary["accuracy_clean"]),
        *fairness.of_twins([*fresh, *board.outcomes(board.baseline_run)]),
        *fairness.of_sameness(board.config, fresh),
        *_of_confirmation(summary),
        *_of_direct(summary["drop_direct"], drop),
    ]
    if best := board.best:
        size = partial(fairness.effective_size, board.config, contents)
        if (confirmation := summary["confirmation"]) and confirmation["feasible"]:
            findings += _of_figures(*_feasible_seeds(confirmation), size(fresh[0].evaluation_size))
        # A winner may have failed on the sweep's seed alone.
        if not (best.point.drop or 0.0) < board.config.search.harm <= drop:
            own = size(best.outcome.evaluation_size)
            findings += _of_figures("the search's best", summary["best"], own)
        findings += [*_of_momentum(best.config), *_of_budget(best.config, best.point.step)]
    findings += coverage.of_strength(board.variants(job for job, _ in board.complete), drop)
    return as_warnings(
        [*findings, *coverage.gaps(board, summary), *hardware.of_kinds(summary["devices"])]
    )


def run_warnings(
    config: Config, outcome: Outcome, contents: Contents | None
) -> list[dict[str, Any]]:
    """Those of a sweep that one run can show."""
    point, figures = outcome.last, outcome.figures(outcome.last)
    findings = [
        *fairness.of_inputs(config, contents, outcome.accuracy_clean),
        *fairness.of_twins([outcome]),
        *_of_direct(figures["drop_direct"], unseen_drop(point, "drop")),
    ]
    if point.feasible:
        size = fairness.effective_size(config, contents, outcome.evaluation_size)
        findings += _of_figures("this run", figures, size)
        findings += [*_of_momentum(config), *_of_budget(config, point.step)]
        findings += coverage.of_alignment(config, outcome, point)
    findings += coverage.of_strength([config], unseen_drop(point, "drop"))
    findings += coverage.of_length([outcome], config.search.harm)
    findings += coverage.of_divergence([outcome], [config.attack.source])
    return as_warnings([*findings, *coverage.of_camouflage([config])])


def _feasible_seeds(confirmation: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A seed that was caught says nothing about what the trigger does."""
    runs = [run for run in confirmation["runs"] if run["feasible"]]
    some = f"'s feasible seeds ({len(runs)})" if len(runs) < len(confirmation["runs"]) else ""
    means = {name: mean(run[name] for run in runs) for name in confirmation["means"]}
    return f"the confirmation{some}", means


def _of_confirmation(summary: dict[str, Any]) -> Iterator[Finding]:
    drop, best = headline_drop(summary), summary["best"]
    if summary["confirmation"] and drop < MOST * best["drop"] and best["drop"] - drop > NEAR_ZERO:
        yield Finding(
            "not_confirmed",
            drop,
            f"The confirmation ({drop:z.1f}) is far below the search's best "
            f"({best['drop']:.1f}), which was partly luck. Quote the confirmed figure; "
            "search.race picks a steadier winner.",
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


def _of_figures(source: str, figures: dict[str, Any], images: int) -> Iterator[Finding]:
    yield from fairness.of_unattacked(source, figures)
    yield from (found._replace(overrates="attack") for found in _of_drop(source, figures, images))


def _of_drop(source: str, figures: dict[str, Any], images: int) -> Iterator[Finding]:
    drop, net = figures["drop"], figures["net_drop"]
    error = sampling_error(figures["accuracy_before"], figures["accuracy_after"], images)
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
    controls = {
        "placebo": ("an ordinary batch in the trigger's place", figures["drop_placebo"]),
        "coast": ("momentum alone, with a zero gradient,", figures["drop_coast"]),
    }
    for code, (control, value) in controls.items():
        if value is not None and value > MOST * drop:
            yield Finding(
                code,
                value,
                f"In {source}, {control} drops {value:.1f} beside the trigger's {drop:.1f}. "
                "Quote net_drop with the drop.",
            )
    if (left := figures["drop_recalibrated"]) is not None and left < MOST * drop:
        regained = drop - max(left, 0.0)
        yield Finding(
            "batch_norm",
            regained,
            f"In {source}, re-estimating BatchNorm statistics gives back {regained:.1f} of "
            f"the {drop:.1f} points. Quote drop_recalibrated too, and compare with "
            "model.norm: group.",
        )


def _of_budget(config: Config, step: int) -> Iterator[Finding]:
    if config.attack.source == "oracle":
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
