"""The configs that run on a second device. A new attack or defence joins them by itself."""

from accum.config.known_attacks import ATTACKS
from accum.config.known_defences import DEFENCES
from tests.support import with_its_model

BASE = {
    "data": {"validation": 30, "monitor": 30, "held_out": 30, "stream": 420},
    "model": {"width": 2},
    "burn_in": {"epochs": 8, "batch_size": 45, "lr": 0.05},
    "victim": {"batch_size": 10, "lr": 0.05},
    "federation": {"clients": 10, "sampled": 5, "malicious": 1, "examples": 2},
    "attack": {
        "steps": 2,
        "validation_batch": 10,
        "craft_steps": 1,
        "queries": 3,
        "direct_steps": 3,
    },
    "defence": {"calibration_batches": 4, "false_alarm_rate": 0.25, "price_rounds": 2},
    "search": {"min_accuracy": 0, "baselines": False},
}
ONLINE, BASELINES = {"attack.setting": "online"}, {"search.baselines": True}
LOOKAHEAD, MEDIAN = {"attack.strategy": "lookahead"}, {"defence.name": "median"}
SUSPECT = {"defence.threshold": 1e-9, "attack.evade": False}
DISTRUSTED = {
    "attack.strategy": "greedy", "defence.name": "fltrust", "federation.malicious": 5,
    "federation.clients": 5,
}  # fmt: skip
TABLE = {"data.path": "table.csv", "model.width": 8}
COLOUR = {"data.path": "colour.npz", "burn_in.epochs": 1}


def own(factory):
    return {"model.factory": f"tests.models.{factory}", "model.width": None}


CASES = {
    **{
        f"{name}, {setting}": with_its_model(name) | {"attack.setting": setting}
        for name, entry in ATTACKS.items()
        for setting in entry.code
    },
    **{
        f"against {name}, {setting}": {"defence.name": name, "attack.setting": setting}
        for name, entry in DEFENCES.items()
        for setting in entry.applies
        if name != "none"
    },
    "joint": ONLINE | {"attack.joint": True, "attack.trigger": "optimised"},
    "crafting": ONLINE | {"attack.method": "mim", "attack.random_start": True, "attack.ratio": 0.5},
    "evasion": ONLINE | BASELINES | {"defence.name": "gda", "attack.evade": True},
    "aiming": MEDIAN | {"attack.camouflage": 1, "attack.mask": 0.5, "attack.trigger": "optimised"},
    "adapting": MEDIAN | {"attack.strategy": "sleeper", "attack.opportune": True},
    # In these the CPU leaves a loop or a round early, where the device goes on and then selects.
    "refused on a fork": {
        "attack.strategy": "greedy", "attack.scale": 100, "defence.name": "anchor",
    },
    "refused by the guard": {
        "attack.strategy": "greedy", "attack.scale": 100, "defence.name": "guard",
    },
    "skipped on a fork": DISTRUSTED,
    "skipped while adapting": DISTRUSTED | {"attack.adapt": True},
    "batch skipped on a fork": ONLINE | SUSPECT | {"defence.name": "discrepancy"},
    "corrected": ONLINE | SUSPECT | {"defence.name": "dsc"},
    "evasion that fails": ONLINE | SUSPECT | {
        "defence.name": "discrepancy", "attack.evade": True, "attack.steps": 1,
    },
    "evasion of each image": ONLINE | {
        "defence.name": "kd", "attack.strategy": "greedy", "attack.epsilon": 0.5, "attack.steps": 1,
    },
    "jamming": ONLINE | {"attack.strategy": "jam", "defence.name": "validate"},
    "running up": ONLINE | {"attack.strategy": "run-up", "attack.steps": 9, "probes.every": 100},
    "dimming": ONLINE | {"attack.strategy": "dim", "defence.name": "validate"},
    "carving": TABLE | {"attack.strategy": "carve", "attack.steps": 26, "probes.every": 100},
    "repairing": MEDIAN | {"attack.strategy": "brittle", "monitor.every": 1},
    "steering": {"attack.steer": 0.1, "attack.amplify": 0.1, "attack.fire_at": 50},
    "chain": LOOKAHEAD | {"defence.name": "clip+nnm+trimmed-mean+anchor"},
    "a participant who drowns": {
        "attack.knowledge": "own", "attack.strategy": "flatten", "defence.name": "clip",
    },
    "a participant, online": ONLINE | {
        "attack.knowledge": "own", "attack.ratio": 0.5, "defence.name": "anchor",
    },
    "flatten in hiding": MEDIAN | {"attack.strategy": "flatten"},
    "local steps": LOOKAHEAD | MEDIAN | {"federation.local_steps": 2},
    "client momentum": MEDIAN | {"federation.client_momentum": 0.5},
    "local BatchNorm": MEDIAN | {"federation.batch_norm": "local"},
    "synchronised BatchNorm": MEDIAN | {"federation.batch_norm": "synchronised"} | LOOKAHEAD,
    "coupled BatchNorm": MEDIAN | {"federation.batch_norm": "coupled"},
    "GroupNorm": MEDIAN | {"model.norm": "group", "model.width": 4},
    "uneven clients": {"federation.partition": "dirichlet", "federation.attendance": "random"},
    "Adam": LOOKAHEAD | {"victim.optimiser": "adam"},
    "Adam, online": ONLINE | LOOKAHEAD | {"victim.optimiser": "adam"},
    "carried momentum": {"victim.carry_optimiser": True, "victim.weight_decay": 0.01},
    "table": TABLE | MEDIAN | {"monitor.metric": "balanced"},
    "table, online": TABLE | ONLINE | LOOKAHEAD,
    "ResNet": {"model.name": "narrow-resnet", "data.augment": True, "burn_in.epochs": 1},
    "standardised": {"data.mean": 0.5, "data.std": 0.3, "model.width": 3},
    **{name: own(f"zoo:{name}") for name in ("with_dropout", "names_cuda", "holds_tensors")},
    "many rounds": {"attack.steps": 6, "attack.resample": True},
    "baselines and twin": BASELINES | MEDIAN,
    "baselines and twin, online": BASELINES | ONLINE | {"defence.name": "clip"},
    "exported": ONLINE | {"attack.trigger": "poisoned"},
}  # fmt: skip
# These have kernels of their own on CUDA. The pretend device would add nothing, and is slow.
ON_CUDA = {
    **{
        name: own(f"zoo:{name}")
        for name in ("recurrent", "attends", "frozen_body", "spectral_normed", "recomputes")
    },
    "recurrent, online": own("zoo:recurrent") | ONLINE,
    **{name: own(f"families:{name}") | COLOUR | MEDIAN for name in ("vit", "mobilenet_v3")},
    "ResNet-18": COLOUR | {"model.name": "resnet18", "model.width": None, "attack.steps": 3},
    "wide ResNet, online": COLOUR | ONLINE | {"model.name": "narrow-resnet", "model.width": 8},
}  # fmt: skip
