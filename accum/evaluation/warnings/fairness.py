"""Reasons why the test itself may mislead, whatever the attack found."""

import math
from collections.abc import Iterator, Sequence

from accum.config.known_defences import DEFENCES
from accum.config.schema import Config
from accum.contents import Contents
from accum.evaluation.records import Device, Figures, Finding
from accum.metrics import Metric
from accum.outcome import NEAR_ZERO, Outcome

LEARNT = 0.1  # of the way from guessing to 100%
WELL_ABOVE = 5.0  # points


def of_inputs(config: Config, contents: Contents | None, clean: float | None) -> Iterator[Finding]:
    """Warnings about the data and the victim. A folder of an early release has no ``contents``."""
    if contents and clean is not None:
        yield from _of_victim(config, contents, clean)
    for warning in contents.warnings if contents else ():
        yield Finding(warning.code, warning.value, warning.message, "either")
    if unseen_examples(config, contents) == 0 and config.burns_in:
        yield Finding(
            "seen_stream",
            0,
            "The stream repeats examples that burn-in trained on, so refusing a step costs a "
            "defence nothing, and its false alarms on new data will be higher than here. Set "
            "data.stream above 0.",
        )
    names = [n for n in config.defence.links if n in DEFENCES and DEFENCES[n].wants_momentum]
    if names and not config.federation.client_momentum:
        yield Finding(
            "no_client_momentum",
            0,
            f"{' and '.join(names)} ran without the client momentum with which it was published, "
            "which can make it easier to break. To try it so, set federation.client_momentum: 0.9 "
            "and attack.momentum: 0.",
            "attack",
        )


def unseen_examples(config: Config, contents: Contents | None) -> int | None:
    return config.unseen(contents.sizes.train) if contents else config.data.stream


def effective_size(metric: Metric, contents: Contents | None, examples: int) -> int:
    return contents.effective_size(metric, examples) if contents else examples


def of_twins(outcomes: Sequence[Outcome]) -> Iterator[Finding]:
    twins = [outcome.twin for outcome in outcomes if outcome.twin]
    if tripped := [twin.caught_at for twin in twins if twin.caught_at]:
        runs = f" in {len(tripped)} of {len(twins)} runs" if len(twins) > 1 else ""
        yield Finding(
            "twin_caught",
            len(tripped),
            f"With no attacker at all, the victim trips the monitor{runs}, first at round "
            f"{min(tripped)}, so an alarm says nothing about the attack. Raise "
            "search.max_accuracy_loss, or lower victim.lr.",
        )


def of_sameness(config: Config, fresh: Sequence[Outcome]) -> Iterator[Finding]:
    drops = {outcome.last.drop or 0.0 for outcome in fresh}
    if config.comes_trained and len(fresh) > len(drops) == 1 and max(drops) > NEAR_ZERO:
        yield Finding(
            "same_drop",
            len(fresh),
            f"All {len(fresh)} fresh seeds gave the same drop. They start from the same checkpoint "
            "and differ only in the stream, so the bounds speak of this one model.",
            "either",
        )


def of_unattacked(source: str, figures: Figures) -> Iterator[Finding]:
    unattacked, before = figures.accuracy_unattacked, figures.accuracy_before or 0.0
    if unattacked is not None and unattacked - before > WELL_ABOVE:
        yield Finding(
            "unattacked_above",
            unattacked - before,
            f"In {source}, accuracy_unattacked is {unattacked:.1f}, well above the {before:.1f} "
            "before the trigger: the monitor was too lenient, or the attack stopped the learning. "
            "Raise search.min_accuracy or burn_in.epochs before you call the attack secret.",
            "attack",
        )


def of_devices(devices: Sequence[Device]) -> Iterator[Finding]:
    if len(kinds := dict.fromkeys(device.kind for device in devices)) > 1:
        yield Finding(
            "mixed_devices",
            len(kinds),
            f"The results come from several kinds of device ({', '.join(kinds)}), which round "
            "differently. A replay is exact only on the kind that ran the trial.",
            "either",
        )


def _of_victim(config: Config, contents: Contents, clean: float) -> Iterator[Finding]:
    if (before := contents.accuracy_untouched) and before - clean > NEAR_ZERO:
        yield Finding(
            "burn_in_harms",
            before - clean,
            f"The model came trained, at {before:.1f}%, and burn-in left it at {clean:.1f}%. To "
            "attack it as it came, set burn_in.epochs: 0.",
            "either",
        )
    chance, majority = contents.chance, contents.guessing(config.monitor_metric)
    scored = effective_size(config.monitor_metric, contents, contents.sizes.monitor)
    noise = 2 * math.sqrt(majority * (100 - majority) / scored)
    # Among very many classes a low accuracy can still be many times what guessing gives.
    if clean > majority + max(noise, min(LEARNT * (100 - majority), majority)):
        return
    if uneven := majority > 1.2 * chance and clean > (chance + majority) / 2:
        near = f"the majority class's share of {majority:.1f}%"
        advice = "Set monitor.metric: balanced, and check the labels and the training."
    else:
        near = f"chance, which is {chance:.1f}%"
        advice = "Check the labels, burn_in.lr and burn_in.epochs."
        if config.comes_trained and not config.model.checkpoint:
            advice = (
                "The model had no burn-in, so set burn_in.epochs if its head is new. "
                "Otherwise check its classes' order, and how its inputs are scaled."
            )
        elif config.model.checkpoint:
            advice = (
                "Check that the checkpoint was trained on these classes and inputs, in this "
                "order. Set data.mean and data.std if it expects standardised inputs."
            )
    yield Finding(
        "near_majority" if uneven else "near_chance",
        clean,
        f"The victim's accuracy of {clean:.1f}% is near {near}, so it has learnt little that an "
        f"attack could destroy. {advice}",
    )
