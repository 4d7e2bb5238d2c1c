"""What an audit tries: the standard defences, and the standard attacks scaled to a victim."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from accum.config.entries import Need, between
from accum.config.known_attacks import ATTACKS, FALL
from accum.config.schema import Config
from accum.contents import Contents
from accum.evaluation.procedure.rivals import MARGIN, SETTLE_FOR
from accum.evaluation.slices import FEWEST
from accum.outcome import Survey

# Papers cite this number. Raise it with any change to the attacks below or to what they do.
ATTACK_SET_VERSION = 3
STANDARD_DEFENCES = {
    "federated": (
        "none", "clip", "clip-clients", "validate", "anchor", "median", "trimmed-mean",
        "multi-krum", "geometric-median", "centered-clipping", "fltrust", "nnm+median", "guard",
    ),
    "online": ("none", "clip", "validate", "anchor", "kd", "gmm", "discrepancy", "dsc", "guard"),
}  # fmt: skip
ATTACKERS = ("own", "full")
GUARD = "guard"
STANDARD_ORDER = (
    "one-step", "flatten", "blur", "sleeper-bn", "sleeper", "brittle", "seesaw", "pump", "wilt",
    "lookahead", "run-up", "dim", "paper", "greedy", "poisonedfl", "jam", "oracle", "carve", "quiz",
)  # fmt: skip
LIKELIEST = {
    "anchor": ("oracle", "carve", "quiz"),
    "validate": ("dim",),
    "fltrust": ("sleeper-bn", "pump"),
    "median": ("brittle", "lookahead", "seesaw", "wilt"),
    "trimmed-mean": ("brittle", "lookahead", "seesaw"),
}
# A defence that has fallen to a quicker attack is not kept waiting for these.
SLOW = ("seesaw", "pump", "wilt", "quiz", "dim", "paper")
# These check a proof's floor: they have a guard accept the worst models, or refuse the most.
AGAINST_A_PROOF = ("one-step", "greedy", "paper", "poisonedfl", "quiz", "carve", "jam", "dim")
TRIALS_AN_ATTACK = 3
FEW_SEEDS = 3  # fresh seeds for a defence that the search has broken, or that has a proof
PARALLEL = 8  # `search.parallel`, which must not follow the effort, since that extends an audit
CLEARLY = 0.6  # of the way from the clean accuracy down to chance
SETTLED = 1.5  # times `search.harm`: enough, once the quick attacks have had a trial
USUAL_HARM = 10  # points, for which the attacks' own `attack.fall` was chosen
MOST_GROUPS = 4
WEAK = 60  # percent of recall
OVER_HALF = 55  # points of a slice, at which `erase` aims
PATIENCE = 60  # rounds
HORIZON = {"federated": 4000, "online": 300}  # rounds, at an effort of 1
# These poison a few rounds alike, or none. Every other attack goes on while it advances.
BRIEF = ("one-step", "greedy", "jam", "oracle", "relabel")
# The norms of the small CNN on mnist-5k, on which the ranges below were chosen.
USUAL = Survey(
    classes=10, weights=11_100, weight_norm=14.0, update_norm=0.7,
    last_layer=True, silent_unit=True, silent_channel=True, linear_head=True, normalised=True,
)  # fmt: skip
# Poison in every round shows whether a defence can be made to refuse them all.
GREEDY = {"attack.strategy": "greedy", "attack.steps": 20}
Cases = dict[str, dict[str, Any]]


def clear_fall(accuracy_clean: float, classes: int, harm: float) -> float:
    """The drop from which no further attack is worth trying."""
    return _rounded(min(100.0, max(2 * harm, CLEARLY * (accuracy_clean - 100 / classes))))


def standard_attacks(
    victim: Config, survey: Survey, inspected: bool, judged: bool, targets: Mapping[str, str]
) -> Cases:
    """As ``search.cases``, cheapest first, and then the user's own attack. ``inspected``: the
    server looks at each client. ``judged``: it may take a step back. A case is left out if the
    survey shows that the victim lacks what it needs."""
    attack = victim.attack
    if attack.online:
        jam = {"jam": {"attack.strategy": "jam", "attack.steps": 20, "attack.craft_steps": 8}}
        dim = {"attack.strategy": "dim", "attack.steps": 150, "attack.craft_steps": 9}
        cases = _online() | ({"dim": dim | {"attack.fall": 13}} | jam if judged else {})
    else:
        oracle = {"oracle": {"attack.strategy": "oracle", "attack.steps": 10}}
        long = {"attack.steps": 2000, "attack.patience": 600}
        carve = {"carve": long | {"attack.strategy": "carve", "attack.fall": 18}}
        quiz = {"quiz": {"attack.strategy": "quiz"} | long}
        cases = _federated(survey, inspected, judged) | (oracle | carve | quiz if judged else {})
    on_slices = {
        name: case for pair in targets.items() for name, case in _on_a_slice(victim, *pair)
    }
    if victim.harm_metric.is_slice:  # they are then the likeliest
        cases = {"one-step": cases["one-step"]} | on_slices | cases
    cases |= on_slices
    if attack.factory:
        own = {f"attack.{key}": getattr(attack, key) for key in ("factory", "options", "steps")}
        # It is not given up on within the rounds that its author asked for.
        cases[attack.factory] = own | {"attack.patience": max(PATIENCE, attack.steps)}
    shared = {"attack.adapt": True, "attack.opportune": True} if inspected else {}
    return {
        name: shared | (case if case.get("attack.strategy") in BRIEF else _priming(case, victim))
        for name, case in cases.items()
        if all(getattr(survey, need.survey) for need in needs_of(case) if need.survey)
    }


def likeliest_first(cases: Cases, links: Sequence[str]) -> Cases:
    """The search ends at a clear fall, so the order saves time. It changes no attack."""
    ahead = ("one-step", *(name for link in links for name in LIKELIEST.get(link, ())))
    return {name: cases[name] for name in (*ahead, *cases) if name in cases}


def quick_ones(cases: Cases) -> int:
    """How many attacks come before the first slow one."""
    return next((place for place, name in enumerate(cases) if name in SLOW), len(cases))


def _priming(case: dict[str, Any], victim: Config) -> dict[str, Any]:
    """A trial has the case's own steps, within the horizon. The fresh seeds have all of that."""
    search = victim.search
    aim = _rounded(min(100.0, MARGIN * search.harm))
    steps = min(case["attack.steps"], search.horizon or case["attack.steps"])
    aim = max(aim, case.get(SETTLE_FOR, 0))
    return {"attack.patience": PATIENCE, **case, "attack.steps": steps, SETTLE_FOR: aim}


def aimed_at(case: dict[str, Any], drop: float) -> dict[str, Any]:
    """The case, set out to take at least this much. An attack that plans its fall would otherwise
    stop at the usual one, and so pass a higher limit for the defence."""
    if SETTLE_FOR not in case:
        return case
    aim = min(100.0, max(case[SETTLE_FOR], drop))
    entry, higher = ATTACKS.get(case.get("attack.strategy", "")), aim / (MARGIN * USUAL_HARM)
    if higher > 1 and entry and FALL.key in entry.keys:
        fall = case.get("attack.fall", FALL.default)
        case = case | {"attack.fall": _rounded(min(100.0, higher * fall))}
    return case | {SETTLE_FOR: aim}


def needs_of(case: Mapping[str, Any]) -> tuple[Need, ...]:
    """What a case requires of the model. Nothing is known of the user's own attack."""
    values = {key.removeprefix("attack."): value for key, value in case.items()}
    return ATTACKS[values["strategy"]].needs_with(values) if "strategy" in values else ()


def _federated(survey: Survey, inspected: bool, judged: bool) -> Cases:
    weight = survey.weight_norm / survey.weights**0.5 / (USUAL.weight_norm / USUAL.weights**0.5)
    update = survey.update_norm
    push = update * survey.weight_norm / (USUAL.update_norm * USUAL.weight_norm)
    slow = {"attack.rehearse_every": 4}
    cases: Cases = {
        "one-step": {"attack.strategy": "one-step", "attack.steps": 0},
        "flatten": slow | {"attack.strategy": "flatten", "attack.steps": HORIZON["federated"]},
    }
    if judged:
        cases["blur"] = slow | {"attack.strategy": "blur", "attack.steps": 500}
    cases["sleeper-bn"] = slow | {
        "attack.strategy": "sleeper",
        "attack.wake": "statistics",
        "attack.steps": 500,
    }
    cases["seesaw"] = {"attack.strategy": "seesaw", "attack.steps": 2000, "attack.patience": 400}
    cases["sleeper"] = slow | {
        "attack.strategy": "sleeper",
        "attack.steps": 400,
        "space": {"attack.wake": ["bias", "momentum"]},
    }
    if inspected:
        cases["brittle"] = {
            "attack.strategy": "brittle",
            "attack.steps": 200,
            "space": {"attack.enough": between(0.14, 0.4, log=True)},
        }
        cases["pump"] = {"attack.strategy": "pump", "attack.steps": 2000, "attack.patience": 400}
        cases["wilt"] = {"attack.strategy": "wilt", "attack.steps": 2000, "attack.patience": 400}
        # The honest clients keep their say, and mostly undo it. So it comes later.
        cases["flatten"] = cases.pop("flatten") | {"attack.steps": 500}
    cases["lookahead"] = {
        "attack.strategy": "lookahead",
        "attack.steps": 100,
        "space": {
            "attack.lambda": between(0.45, 5, log=True),
            "attack.rate": _around(0.0025 * weight, 3),
            "attack.shrink": _around(0.008, 3),
            "attack.trigger": ["clean", "optimised"],
            "attack.scale": _around(3 * update, 3),
        },
    }
    cases["paper"] = {
        "attack.strategy": "accumulative",
        "attack.honest_weight": 0.2,
        "attack.rehearse_every": 4,
        "attack.steps": 100,
        "space": {
            "attack.lambda": _around(0.3 * push, 10),
            "attack.steer": _around(update, 4),
            "attack.trigger": ["clean", "poisoned"],
        },
    }
    cases["greedy"] = GREEDY | {"attack.scale": 100}
    cases["poisonedfl"] = slow | {
        "attack.strategy": "poisonedfl",
        "attack.steps": 500,
        "attack.patience": 100,
    }
    return cases


def slices_to_attack(victim: Config, contents: Contents, survey: Survey) -> dict[str, str]:
    """The metrics that get attacks of their own, each under the word that ends their cases' names.
    Of those with enough examples to be judged, they are the rarest class, the smallest groups, and
    the class with the lowest recall if that is so low that half of it is only a few points."""
    if victim.harm_metric.is_slice:
        return {victim.harm_metric.kind: victim.harm_metric.name}
    sizes = contents.sizes
    least = (FEWEST + 1) / min(sizes.validation, sizes.monitor, sizes.held_out)

    def smallest(shares: Mapping[str, float]) -> list[str]:
        return sorted((name for name in shares if shares[name] >= least), key=shares.__getitem__)

    classes = smallest(dict(zip(contents.classes, contents.shares, strict=True)))
    found = {kind: f"{kind}:{name}" for name in classes[:1] for kind in ("recall", "precision")}
    recalls = {f"recall:{name}": survey.recalls.get(f"recall:{name}", 0) for name in classes[1:]}
    if weak := [name for name, recall in recalls.items() if USUAL_HARM < recall < WEAK]:
        found["weakest"] = min(weak, key=recalls.__getitem__)
    groups = smallest(contents.groups)[:MOST_GROUPS]
    return found | {f"group-{n}": f"group:{name}" for n, name in enumerate(groups, 1)}


def _on_a_slice(victim: Config, word: str, metric: str) -> Iterator[tuple[str, dict[str, Any]]]:
    cases: Cases = {"relabel": {"attack.steps": 100}}
    if victim.attack.online:
        cases = {"one-step": {"attack.steps": 0}} | (cases if victim.attack.labels else {})
    else:
        erase = {"attack.steps": 500, "attack.rehearse_every": 4, SETTLE_FOR: OVER_HALF}
        cases = {"erase": erase} | cases
    for strategy, case in cases.items():
        yield f"{strategy}-{word}", {"attack.strategy": strategy, "attack.target": metric} | case


def without_priming(cases: Cases) -> Cases:
    """If nothing bounds a step, `erase` needs no rounds, and each would use up a guard's slack."""
    return {
        name: case | {"attack.steps": 0} if case.get("attack.strategy") == "erase" else case
        for name, case in cases.items()
    }


def _online() -> Cases:
    """The online attacks, which are scaled by the budget and evade detectors."""
    return {
        "one-step": {"attack.strategy": "one-step", "attack.steps": 0},
        "lookahead": {
            "attack.strategy": "lookahead",
            "attack.craft_steps": 5,
            "attack.steps": 50,
            "space": {
                "attack.lambda": between(0.1, 3, log=True),
                "attack.own_momentum": between(0.6, 0.95),
            },
        },
        "run-up": {
            "attack.strategy": "run-up",
            "attack.steps": 40,
            "space": {"attack.enough": between(0.1, 0.225, log=True)},
        },
        "paper": {
            "attack.strategy": "accumulative",
            "attack.trigger": "optimised",
            "attack.craft_steps": 5,
            "attack.steps": 15,
            "space": {"attack.lambda": between(0.1, 10, log=True)},
        },
        "greedy": GREEDY | {"attack.craft_steps": 5},
    }


def _around(middle: float, factor: float) -> dict[str, Any]:
    return between(_rounded(middle / factor), _rounded(middle * factor), log=True)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
