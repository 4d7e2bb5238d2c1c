"""Counts the reads that make a GPU wait, for an audit's attacks and defences.

Usage: python -m tests.devices.reads FOLDER. It writes FOLDER/reads.json, for a tiny victim.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import torch

from accum.auditing.standard import STANDARD_DEFENCES, standard_attacks
from accum.config.loading import load_config
from accum.defences.registry import links_of
from accum.models.devices import repeatable
from accum.simulation.baselines import survey
from accum.simulation.experiment import Experiment
from accum.simulation.loop import Probing, Simulation
from tests.devices.cases import BASE, COUNTED
from tests.devices.pretend import CPU, DEVICE, READS
from tests.devices.runs import dataset, flags_arriving, trained, write_data
from tests.support import with_its_model

# Enough rounds for a federated probe and for a run-up. A step of crafting takes no read.
LIMITS = {"attack.steps": 11, "attack.craft_steps": 1}
PATTERNS = {
    "item": lambda x: x.sum().item(),
    "if": lambda x: bool(x.any()),
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu(),
    "equal": lambda x: x.equal(x),
    "mask": lambda x: x[x > 0],
    "scalar index": lambda x: x[x.argmax()],
    "nonzero": lambda x: x.nonzero(),
    "bincount": lambda x: x.long().bincount(),
    "where": lambda x: x.where(x > 0, 0),
}


class Count(NamedTuple):
    rounds: int
    in_rounds: int
    """Of all that ``Simulation.run`` does before its last probe."""
    in_last_probe: int


class Counted(Simulation):
    before_probe = 0

    def probe(self):
        self.before_probe = READS.total()
        super().probe()
        self.after_probe = READS.total()


def count(config, data, start):
    """It probes as often as any trial does, and asks a pruner wherever a trial may."""
    prunes = config.attack.source == "accumulative" and not config.attack.online
    probing = Probing(hopeless=(lambda alignments: False) if prunes else None)
    with repeatable(DEVICE, tf32=False), flags_arriving(late=0):
        run = Counted(Experiment(config, data, start, DEVICE), probing)
        READS.clear()
        run.run()
    return Count(run.step, run.before_probe, run.after_probe - run.before_probe)


def variants(case, limits):
    """Each of the case's listed choices, with the middle of each of its ranges. No key
    exceeds its value in ``limits``."""
    fixed = {key: value for key, value in case.items() if key != "space"}
    listed = {}
    for key, values in case.get("space", {}).items():
        if isinstance(values, list):
            listed[key] = values
        elif key == "attack.steps":
            fixed[key] = int(values["high"])
        else:
            fixed[key] = (values["low"] * values["high"]) ** 0.5
    fixed |= {key: min(fixed[key], most) for key, most in limits.items() if key in fixed}
    choices = [{key: value} for key, values in listed.items() for value in values]
    return {" ".join(choice.values()): fixed | choice for choice in choices or [{}]}


def table(victim, setting, limits, wanted):
    """Yields each standard defence with each attack that an audit sets on it, and their count."""
    victim = load_config(victim, {"attack.setting": setting})
    data = dataset(victim.data.model_dump_json(exclude_defaults=True))
    start = trained(victim, data, CPU)
    surveyed = survey(Experiment(victim, data, start, CPU))
    for defence in STANDARD_DEFENCES[setting]:
        defended = victim.updated({"defence.name": defence})
        links = links_of(defended.defence, setting)
        inspected = any(link.kind.per_client for link in links)
        judged = any(link.judges for link in links)
        for name, case in standard_attacks(victim, surveyed, inspected, judged, {}).items():
            for choice, settings in variants(case, limits).items():
                if wanted((defence, attack := f"{name} {choice}".strip())):
                    config = defended.updated(settings | with_its_model(case["attack.strategy"]))
                    own = start if config.model == victim.model else trained(config, data, CPU)
                    yield defence, attack, count(config, data, own)


def reads_of(pattern):
    before = READS.total()
    pattern(torch.arange(3.0).to(DEVICE))
    return READS.total() - before


def main(folder):
    torch.set_num_threads(1)
    write_data(folder)
    victim = BASE | {"data": BASE["data"] | {"path": str(folder / "images.npz")}}
    found = {"patterns": {name: reads_of(pattern) for name, pattern in PATTERNS.items()}}
    # Online, an attack that does not pick its moment is probed in every round, so few will do.
    brief = [pair for pair in COUNTED["online"] if pair[1] not in ("lookahead", "run-up", "dim")]
    for setting, pairs, limits in (
        ("federated", COUNTED["federated"], LIMITS),
        ("online", set(COUNTED["online"]) - set(brief), LIMITS),
        ("online", brief, LIMITS | {"attack.steps": 4}),
    ):
        for defence, attack, counted in table(victim, setting, limits, pairs.__contains__):
            found[f"{setting}, {defence}, {attack}"] = counted._asdict()
    (folder / "reads.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
