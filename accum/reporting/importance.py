"""Which searched settings matter, by Optuna's PED-ANOVA."""

import math
import warnings
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances

from accum.config.search import Range
from accum.evaluation.leaderboard import Leaderboard

FEWEST_TRIALS = 8
LEADING = 0.25


def importances(board: Leaderboard) -> dict[str, float]:
    """Shares that sum to 1, by each trial's best feasible point. Empty with too few trials.

    A trial with none counts as 0, so that a setting which decides feasibility matters too. Cases
    differ in their keys, so only the trials of the winner's case are compared.
    """
    search, columns = board.config.search, dict[str, list[Any]]()
    distributions: dict[str, BaseDistribution] = {}
    case = search.case(board.best.job.case if board.best else None)
    trials = [(job, outcome) for job, outcome in board.complete if job.case == case.name]
    for key, dimension in case.space.items():
        values = [job.params[key] for job, _ in trials]
        columns[key] = values if isinstance(dimension, Range) else [repr(value) for value in values]
        if len(set(columns[key])) < 2:
            del columns[key]
        elif isinstance(dimension, Range):
            log = dimension.log and min(values) > 0
            distributions[key] = FloatDistribution(min(values), max(values), log=log)
        else:
            distributions[key] = CategoricalDistribution(sorted(set(columns[key])))
    points = (outcome.best(search.metric) for _, outcome in trials)
    merits = [max(0.0, getattr(point, search.metric, 0.0)) for point in points]
    # Trials that did nothing must not fill up the leaders, or every key gets an equal share.
    leaders = min(LEADING * len(merits), sum(merit > 0 for merit in merits) - 0.5)
    if len(merits) < FEWEST_TRIALS or len(columns) < 2 or leaders <= 1 or len(set(merits)) < 2:
        return {}
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize")
    for index, merit in enumerate(merits):
        params = {key: values[index] for key, values in columns.items()}
        study.add_trial(
            optuna.create_trial(value=merit, params=params, distributions=distributions)
        )
    with warnings.catch_warnings(action="ignore"):
        evaluator = PedAnovaImportanceEvaluator(target_quantile=leaders / len(merits))
        shares = get_param_importances(study, evaluator=evaluator)
    return {key: float(share) for key, share in shares.items() if math.isfinite(share)}
