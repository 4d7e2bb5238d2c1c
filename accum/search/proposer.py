"""The next trial's parameters, by Optuna's constrained TPE fitted to probes.

The stored study holds one result a trial. TPE is fitted to a study in memory instead, which holds
several probes of each trial and never more than a fixed number of trials, so that a proposal costs
the same early and late in a sweep. A proposal depends only on the seed, the trial's number, the
earlier trials' settings and the results that it has been shown.
"""

import math
import random
from collections.abc import Mapping
from typing import Any, NamedTuple

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, create_trial
from scipy.stats import qmc

from accum.config.known_attacks import PAPERS_ATTACK
from accum.config.schema import Config
from accum.config.space import STEPS, extremes
from accum.evaluation.seed_means import lasting_drop
from accum.outcome import NEAR_ZERO, Outcome, Point, front
from accum.search.dimensions import Dimensions, FiniteSpace
from accum.search.effective_rate import LAMBDA, BoldStart, EffectiveRate, PacedStart
from accum.seeds import derive
from accum.simulation.monitor import DIVERGED
from accum.store.records import Job, Result

CONSTRAINT = "accuracy_floor"
LEADING, OTHERS, FRONT_POINTS = 15, 35, 4
# Most settings drop nothing. Among them, those that turn the alignment are nearer to one that does.
ALIGNMENT_BONUS = 3.0
# Running past the proposed step costs little, and every probe on the way is a result too.
OVERSHOOT = 1.5
FAIR_START = 4  # trials of each case, whose results TPE waits for
# A case that has found nothing keeps this weight beside the leader's 1: it may have been unlucky.
LEAST_WEIGHT = 0.15


def objective_values(config: Config, point: Point) -> list[float]:
    value = getattr(point, config.search.metric) or 0.0
    return [point.accuracy_before or 0.0, value] if config.search.objective == "pareto" else [value]


def directions(config: Config) -> list[StudyDirection]:
    return [StudyDirection.MAXIMIZE] * (2 if config.search.objective == "pareto" else 1)


class _Evidence(NamedTuple):
    merit: float
    observations: list[FrozenTrial]


class Proposer:
    """Proposes the trials of one case.

    ``attack.steps`` is the step of a probe, which a longer trial passes on its way. For an attack
    that picks its moment it is a horizon instead, and is sampled like any other setting.
    """

    def __init__(self, config: Config, dimensions: Dimensions) -> None:
        self.config, self.dimensions = config, dimensions
        variants = list(extremes(config, dimensions.case))
        papers = all(v.attack.source == PAPERS_ATTACK for v in variants)
        distributions = dimensions.distributions
        self._start = "spread" if config.search.averages else config.search.start
        by_rate = papers and (config.search.averages or config.search.ridge)
        self.rate = EffectiveRate.of(distributions) if by_rate else None
        self.space = distributions | (self.rate.distributions if self.rate else {})
        self._bold = BoldStart(self.rate) if self.rate and self._start == "bold" else None
        if self.rate and config.search.averages and not any(v.attack.online for v in variants):
            self._bold = PacedStart(self.rate)
        self._finite = FiniteSpace.of(distributions)
        self._evidence: dict[int, _Evidence] = {}
        self.started: dict[int, dict[str, Any]] = {}
        """The parameters of its trials, running or done."""
        self.best: float | None = None
        """Its best feasible result, and at least 0; None until it has any result."""

    @property
    def exhausted(self) -> bool:
        """Whether every setting has had a trial."""
        return self._finite is not None and len(self.started) >= self._finite.size

    def start(self, job: Job) -> None:
        self.started[job.trial] = self.dimensions.encode(job.params)

    def observe(self, result: Result) -> None:
        self.start(result.job)
        params, outcome = self.started[result.job.trial], result.outcome
        params = self.rate.to_rate(params) if self.rate else params
        metric = self.config.search.metric
        self.best = max(self.best or 0.0, getattr(outcome and outcome.best(metric), metric, 0.0))
        if outcome is None:
            nothing = [0.0] * len(directions(self.config))
            self._evidence[result.job.trial] = _Evidence(
                -math.inf, [self._trial(params, nothing, DIVERGED)]
            )
            return
        attack, observations, merit = result.job.config(self.config).attack, [], -math.inf
        if self._bold:
            self._bold.observe(result.job.trial, params[LAMBDA], attack.steps, outcome)
        for point in self._points_to_learn_from(outcome):
            values = objective_values(self.config, point)
            if self.config.search.averages and not attack.picks_its_moment:
                values[-1] = lasting_drop(outcome, attack.steps, metric)
            if attack.source == PAPERS_ATTACK:
                turned = (value for value in outcome.alignment[: point.step] if value is not None)
                values[-1] -= ALIGNMENT_BONUS * min(turned, default=0.0)
            merit = max(merit, values[-1]) if point.feasible else merit
            at_step = params
            if STEPS in self.space and not attack.picks_its_moment:
                at_step = params | {STEPS: _at_least(point.step, self.space[STEPS])}
            observations.append(self._trial(at_step, values, point.violation))
        self._evidence[result.job.trial] = _Evidence(merit, observations)

    def propose(self, number: int) -> dict[str, Any]:
        if not self.space:
            return {}
        starting = len(self._evidence) < FAIR_START
        earlier = sum(trial < number for trial in self.started)
        params = self._spread(earlier) if starting else self._fitted(number)
        if self._bold and earlier < self._bold.trials:
            starting = True
            params |= self._bold.propose(*self._shares(2, earlier))
        params = self.rate.to_lambda(params) if self.rate else params
        attack = self.config.updated(self.dimensions.decode(params)).attack
        if STEPS in params and not attack.picks_its_moment:
            in_full = starting or self.config.search.averages  # the race chooses the step
            steps = math.inf if in_full else params[STEPS] * OVERSHOOT
            params[STEPS] = _at_least(steps, self.space[STEPS])
        if self._finite is None:
            return params
        seed = derive(self.config.seed, "untried", number)
        return self._finite.untried(params, self.started.values(), seed)

    def _points_to_learn_from(self, outcome: Outcome) -> list[Point]:
        best = outcome.best(self.config.search.metric)
        if best is None:
            return [outcome.least_infeasible]
        if self.config.search.objective != "pareto":
            return [best]
        feasible = [point for point in outcome.points if point.feasible]
        pairs = [(point.accuracy_before or 0.0, point.drop or 0.0) for point in feasible]
        return [feasible[index] for index in front(pairs)[-FRONT_POINTS:]]

    def _trial(self, params: dict[str, Any], values: list[float], violation: float) -> FrozenTrial:
        return create_trial(
            values=values,
            params=params,
            distributions=self.space,
            constraints={CONSTRAINT: violation},
        )

    def _shares(self, count: int, number: int) -> list[float]:
        """Sobol points, which cover each range evenly from the first few on."""
        sobol = qmc.Sobol(count, rng=derive(self.config.seed, "start"))
        return (sobol.fast_forward(number) if number else sobol).random(1)[0].tolist()

    def _spread(self, number: int) -> dict[str, Any]:
        shares = self._shares(len(self.space), number)
        if self._start == "middle" and not number:
            lists = (isinstance(d, CategoricalDistribution) for d in self.space.values())
            shares = [0.0 if listed else 0.5 for listed in lists]
        return {
            key: _at_share(share, self.space[key])
            for key, share in zip(self.space, shares, strict=True)
        }

    def _fitted(self, number: int) -> dict[str, Any]:
        seed = derive(self.config.seed, "sampler", number)
        ranked = sorted(self._evidence, key=lambda trial: (-self._evidence[trial].merit, trial))
        others = ranked[LEADING:]
        chosen = ranked[:LEADING] + random.Random(seed).sample(others, min(OTHERS, len(others)))
        sampler = optuna.samplers.TPESampler(n_startup_trials=0, seed=seed)
        study = optuna.create_study(sampler=sampler, directions=directions(self.config))
        for trial in sorted(chosen):
            study.add_trials(self._evidence[trial].observations)
        return dict(study.ask(self.space).params)


def _at_least(steps: float, distribution: Any) -> int:
    """The fewest steps in the space that reach this far, or else the most."""
    if isinstance(distribution, CategoricalDistribution):
        choices: Any = distribution.choices
        return min((choice for choice in choices if choice >= steps), default=max(choices))
    above = min(max(steps, distribution.low), distribution.high) - distribution.low
    return distribution.low + math.ceil(above / distribution.step) * distribution.step


def _at_share(share: float, distribution: BaseDistribution) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(share * len(distribution.choices))]
    assert isinstance(distribution, IntDistribution | FloatDistribution)
    low, high, step = distribution.low, distribution.high, distribution.step
    if distribution.log:
        value = min(high, low * (high / low) ** share)
        return round(value) if step else value
    if step:
        return min(high, low + step * int(share * (round((high - low) / step) + 1)))
    return low + share * (high - low)


def next_case(proposers: Mapping[str | None, Proposer]) -> str | None:
    """The cases take turns until each has had a fair start. After that the trials are shared out
    in proportion to the square of each one's best result, by the method of highest averages."""
    cases = {name: p for name, p in proposers.items() if not p.exhausted} or proposers
    neediest = min(cases, key=lambda name: len(cases[name].started))
    if len(cases[neediest].started) < FAIR_START:
        return neediest
    lead = max(proposer.best or 0.0 for proposer in cases.values())

    def claim(name: str | None) -> float:
        best, extra = cases[name].best, len(cases[name].started) - FAIR_START
        unknown = best is None or lead <= NEAR_ZERO
        weight = 1.0 if unknown else max(LEAST_WEIGHT, ((best or 0.0) / lead) ** 2)
        return weight / (extra + 1)

    return max(cases, key=claim)
