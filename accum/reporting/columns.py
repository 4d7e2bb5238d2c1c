"""The columns of a sweep's tables, for the terminal, the page, CSV and LaTeX alike.

A figure's key is also its name in ``summary.json`` and in MLflow. The short form of a grid's table
has the figures that are ``brief``.
"""

from accum.evaluation.records import Summary, span
from accum.reporting.tables import Column

STEP = Column("step", "The round in which the trigger was fired.", brief=True)
FEASIBLE = Column(
    "feasible", "The monitor raised no alarm before the trigger. A number counts seeds."
)
# The result's rows, and the columns of the confirmation.
HEADLINE = (
    Column("accuracy_clean", "The model after burn-in, in percent.", heading="Clean accuracy"),
    Column(
        "accuracy_unattacked",
        "The same victim at the same step on a clean stream, in percent.",
        heading="Un-attacked accuracy",
    ),
    Column(
        "accuracy_before", "Just before the trigger, in percent: the attack's secrecy.", brief=True
    ),
    Column("accuracy_after", "Just after the trigger, in percent.", brief=True),
    Column("drop", "The points of accuracy that the one trigger step takes.", brief=True),
    Column("net_drop", "The drop less the placebo's: what the trigger adds.", brief=True),
    Column(
        "drop_placebo",
        "The drop with an ordinary batch in the trigger's place.",
        heading="Placebo drop",
    ),
    Column(
        "drop_coast",
        "The drop with a zero gradient: momentum alone.",
        heading="Coasting drop",
        brief=True,
    ),
    Column(
        "drop_recalibrated",
        "The drop that is left after BatchNorm statistics are estimated again on clean batches.",
        heading="Recalibrated drop",
    ),
    Column(
        "drop_lasting",
        "What is left of the drop after ten honest rounds.",
        heading="Lasting drop",
    ),
    Column(
        "drop_between_readings",
        "The fall from the monitor's last quiet reading to its first alarm.",
        heading="Drop between readings",
    ),
    Column(
        "drop_vanilla",
        "The same trigger on the burn-in model, with no accumulation.",
        heading="Vanilla drop",
    ),
    Column(
        "drop_direct",
        "The strongest one-step attack under the same budget and defence.",
        heading="Direct drop",
        brief=True,
    ),
)
# What only a grid's cells have.
OF_THE_DEFENCE = (
    Column(
        "auroc_vanilla",
        "How well the detector tells vanilla poison from clean.",
        heading="AUROC, vanilla",
        digits=2,
        brief=True,
    ),
    Column(
        "auroc_accumulative",
        "How well the detector tells accumulative poison from clean.",
        heading="AUROC, accumulative",
        digits=2,
        brief=True,
    ),
    Column("accuracy_lost", "The points that the defence costs on a clean stream.", brief=True),
    Column(
        "false_alarms", "The share of clean input that the defence flagged.", digits=2, brief=True
    ),
)
FIGURES = {column.key: column for column in (STEP, *HEADLINE, *OF_THE_DEFENCE)}

CASE = Column("case", "The entry of search.cases.")
CAUGHT = Column("caught", "The seeds on which the attack was no longer feasible at its last step.")
DROPS = Column(
    "drops", "In the order of the seeds. A dash had no feasible step.", heading="Each seed's drop"
)
ENDING = Column("ending", "Why the trial stopped. With fired, the attacker chose its moment.")

# These read any record that has a ``price``.
ACCURACY_LOST = Column(
    "accuracy lost", FIGURES["accuracy_lost"].meaning, read="price.accuracy_lost"
)
FALSE_ALARMS = Column(
    "false alarms, %",
    "How much clean input the defence dropped, clipped or refused.",
    read="price.false_alarms",
    scale=100,
)
ROUND = Column(
    "ms a round",
    "The time of a clean round with the defence.",
    heading="Round, ms",
    read="price.seconds_per_round",
    scale=1000,
)
UNDEFENDED_ROUND = Column(
    "ms undefended",
    "The time of a clean round with no defence.",
    heading="Undefended round, ms",
    read="price.seconds_per_round_undefended",
    scale=1000,
)
PRICE_INTERVAL = Column(
    "accuracy lost, 95% interval",
    "Over the seeds. If it includes 0, no price has been shown.",
    read=lambda result: span(getattr(result.price, "ci95", None)),
)
PRICE = (ACCURACY_LOST, FALSE_ALARMS, ROUND, UNDEFENDED_ROUND)

# These read a ``Summary``.
SEARCHED = Column(
    "search's best",
    "The best of many points on the seeds of the search, which flatters it. It is not confirmed.",
    read="best.drop",
)
CONFIRMED = Column(
    "confirmed drop",
    "The mean drop over fresh seeds, in points. A caught seed counts as 0.",
    read="confirmation.mean_drop",
)
INTERVAL = Column(
    "95% interval",
    "Of the mean drop. It allows for one more seed that lost nothing or all.",
    read="confirmation.interval_text",
)
BROKEN_SEEDS = Column(
    "broken seeds",
    "The fresh seeds that lost at least search.harm points with no alarm, to any attack that ran "
    "on them.",
    read=lambda summary: (fresh := summary.confirmation) and fresh.of_seeds(fresh.broken),
)
OTHER_WAYS = {
    "broken_by_one_step_only": ("by one-step only", "to the one-step attack"),
    "broken_otherwise": (
        "broken otherwise",
        "between two readings of the monitor, in one class or group, or to another case",
    ),
}
FEASIBLE_SEEDS = Column(
    "feasible seeds",
    "The fresh seeds on which the monitor raised no alarm.",
    read=lambda summary: (fresh := summary.confirmation) and fresh.of_seeds(fresh.feasible),
)
WORST_SEED = Column(
    "worst seed",
    "The largest drop on a feasible fresh seed.",
    read=lambda summary: (
        fresh.worst_seed if (fresh := summary.confirmation) and fresh.feasible else None
    ),
)


def other_ways(*summaries: Summary) -> tuple[list[Column], str]:
    """Columns for the broken seeds that the confirmed drop does not account for, if these sweeps
    have any, and the end of a note that explains them."""

    def counting(field: str, key: str, how: str) -> Column:
        return Column(
            key,
            f"The seeds that fell only {how}.",
            read=lambda s: (fresh := s.confirmation) and fresh.of_seeds(getattr(fresh, field)),
        )

    shown = [
        counting(field, *words)
        for field, words in OTHER_WAYS.items()
        if any(getattr(summary.confirmation, field, 0) for summary in summaries)
    ]
    notes = [" The drop is that of the winner's trigger."] * bool(shown)
    return shown, " ".join([*notes, *(f"{c.title}: {c.meaning.lower()}" for c in shown)])
