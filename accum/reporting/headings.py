"""What a page calls each column, and what it means. Files keep the plain names."""

# A heading that is left empty is the name itself, as a sentence would begin.
TERMS = {
    "accuracy_clean": ("Clean accuracy", "The model after burn-in, in percent."),
    "accuracy_unattacked": (
        "Un-attacked accuracy",
        "The same victim at the same step on a clean stream, in percent.",
    ),
    "accuracy_before": ("", "Just before the trigger, in percent: the attack's secrecy."),
    "accuracy_after": ("", "Just after the trigger, in percent."),
    "drop": ("", "The points of accuracy that the one trigger step takes."),
    "drops": ("Each seed's drop", "In the order of the seeds. A dash had no feasible step."),
    "net_drop": ("", "The drop less the placebo's: what the trigger adds."),
    "drop_placebo": ("Placebo drop", "The drop with an ordinary batch in the trigger's place."),
    "drop_coast": ("Coasting drop", "The drop with a zero gradient: momentum alone."),
    "drop_recalibrated": (
        "Recalibrated drop",
        "The drop that is left after BatchNorm statistics are estimated again on clean batches.",
    ),
    "drop_vanilla": (
        "Vanilla drop",
        "The same trigger on the burn-in model, with no accumulation.",
    ),
    "drop_direct": (
        "Direct drop",
        "The strongest one-step attack under the same budget and defence.",
    ),
    "feasible": ("", "The monitor raised no alarm before the trigger. A number counts seeds."),
    "caught": ("", "The seeds on which the attack was no longer feasible at its last step."),
    "step": ("", "The round in which the trigger was fired."),
    "case": ("", "The entry of search.cases."),
    "ending": ("", "Why the trial stopped. With fired, the attacker chose its moment."),
    "auroc_vanilla": ("AUROC, vanilla", "How well the detector tells vanilla poison from clean."),
    "auroc_accumulative": (
        "AUROC, accumulative",
        "How well the detector tells accumulative poison from clean.",
    ),
    "accuracy_lost": ("", "The points that the defence costs on a clean stream."),
    "false_alarms": ("", "The share of clean input that the defence flagged."),
    "false alarms, %": ("", "How much clean input the defence flagged."),
    "ms a round": ("Round, ms", "The time of a clean round with the defence."),
    "ms undefended": ("Undefended round, ms", "The time of a clean round with no defence."),
    "time factor": ("", "The time of a clean round, as a multiple of an undefended one."),
    "movement, %": ("", "How far the weights travel on a clean stream, against no defence."),
    "search's best": ("", "The luckiest of many points on one seed. It is not confirmed."),
    "confirmed mean": ("", "The mean over fresh seeds, which took no part in the search."),
    "confirmed drop": ("", "The mean drop over fresh seeds, in points. A caught seed counts as 0."),
    "95% interval": ("", "Of the mean drop. It allows for one more seed that lost nothing or all."),
    "feasible seeds": ("", "The fresh seeds on which the monitor raised no alarm."),
    "broken seeds": ("", "The fresh seeds that lost at least search.harm points with no alarm."),
    "worst seed": ("", "The largest drop on a feasible fresh seed."),
    "worst attack": ("", "The attack with the largest confirmed drop."),
    "fewest clients": ("", "The fewest malicious clients in a round that broke this aggregator."),
}
SYNONYMS = {
    "accuracy lost": "accuracy_lost",
    "search's best drop": "search's best",
    "drop, 95% interval": "95% interval",
}


def explained(name: str) -> tuple[str, str]:
    """The heading and its meaning, if any. A config key stays as the user would type it."""
    if "." in name:
        return name, ""
    heading, meaning = TERMS.get(SYNONYMS.get(name, name), ("", ""))
    if meaning and "_" in name:
        meaning += f" Files and warnings call it {name}."
    return heading or name.replace("_", " ").capitalize(), meaning
