"""Which searched settings matter, by Optuna's PED-ANOVA."""

import math
import warnings
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from accum.config.search import Range
from accum.tracking.standing import Standing

FEWEST_TRIALS = 8


def importances(standing: Standing) -> dict[str, float]:
    """Shares that sum to 1, by each trial's best feasible point. Empty with too few trials."""
    search, columns = standing.config.search, dict[str, list[Any]]()
    distributions: dict[str, BaseDistribution] = {}
    for key, dimension in search.space.items():
        values = [candidate.params[key] for candidate in standing.ranking]
        columns[key] = values if isinstance(dimension, Range) else [repr(value) for value in values]
        if len(set(columns[key])) < 2:
            del columns[key]
        elif isinstance(dimension, Range):
            log = dimension.log and min(values) > 0
            distributions[key] = FloatDistribution(min(values), max(values), log=log)
        else:
            distributions[key] = CategoricalDistribution(sorted(set(columns[key])))
    merits = [getattr(candidate.point, search.metric) for candidate in standing.ranking]
    if len(merits) < FEWEST_TRIALS or len(columns) < 2 or len(set(merits)) < 2:
        return {}
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize")
    for index, merit in enumerate(merits):
        params = {key: values[index] for key, values in columns.items()}
        study.add_trial(
            optuna.create_trial(value=merit, params=params, distributions=distributions)
        )
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
        shares = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return {key: float(share) for key, share in shares.items() if math.isfinite(share)}
