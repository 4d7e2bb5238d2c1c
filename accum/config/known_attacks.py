"""The built-in attacks: one entry for each ``attack.strategy``.

A new one needs only its class and an entry here. The config's keys, the default space, the
reference and the checks of a model follow from the entry.
"""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from accum.config.entries import AttackEntry, Key, Mark, Need, between
from accum.config.fields import Count, NonNegative, Number, Positive

PAPERS_ATTACK = "accumulative"

LAST_LAYER = Need("a trainable last layer", "last_layer")
SILENT_UNIT = Need("a ReLU behind a layer with a bias", "silent_unit")
SILENT_CHANNEL = Need("a ReLU behind a BatchNorm layer", "silent_channel")
NORMALISED = Need("weights whose size a normalisation layer undoes", "normalised")
LINEAR_HEAD = Need("a linear layer that gives the logits", "linear_head")
BATCH_NORM_MLP = Need("an MLP with BatchNorm in each hidden layer", None)
SECOND_DERIVATIVE = Need("a second derivative", None)

LAMBDA = Key(
    "lambda", NonNegative | None, None,
    "λ, the weight of the attack's objective against keeping the accuracy.",
)  # fmt: skip
TRIGGER = Key(
    "trigger", Literal["clean", "poisoned", "optimised"] | None, None,
    "Online: untouched, crafted once at the start, or crafted anew each round. Federated: honest, "
    "the reversed gradient, or Algorithm 2's running update.",
)  # fmt: skip
BATCH_NORM = Key(
    "batch_norm", Literal["train", "eval"] | None, None,
    "The model's mode while crafting; for `lookahead`, the mode in which it judges the harm.",
)  # fmt: skip
SCALE = Key(
    "scale", Positive, 1.0,
    "Loss scaling of a reversed trigger and of `greedy`.", Mark.FEDERATED,
)  # fmt: skip
ALIGNMENT = Key(
    "alignment", Literal["cosine", "tensor-cosine", "dot"] | None, None,
    "How two gradients are compared.",
)  # fmt: skip
AMPLIFY = Key(
    "amplify", NonNegative | None, None,
    "Also grow the trigger's gradient: the weight of its log norm in the objective. `lookahead` "
    "stops at a norm of 1.", Mark.FEDERATED | Mark.BEYOND,
)  # fmt: skip
STRENGTH = Key(
    "strength", NonNegative | None, None,
    "ALIE's z, IPM's τ, the share of min-max's largest γ, the factor on a flipped or "
    "relabelled update, or PoisonedFL's first c.", Mark.FEDERATED,
)  # fmt: skip
PATIENCE = Key(
    "patience", Count | None, None,
    "Give up, and fire, after this many rounds without progress, or a quarter of the run if that "
    "is more. `accumulative` needs `settle_for` too. Unset: never.",
)  # fmt: skip
ENOUGH = Key(
    "enough", Annotated[Number, Field(gt=0, le=1)] | None, None,
    "It fires as soon as a rehearsal takes this share of the accuracy that lies above guessing.",
)  # fmt: skip
PACE = Key(
    "pace", Annotated[Number, Field(gt=0, lt=1)], 0.1,
    "The largest share by which the last layer shrinks in a round.",
)  # fmt: skip
FALL = Key(
    "fall", Annotated[Number, Field(gt=0, le=100)], 14.0,
    "The points of accuracy that it sets out to take, in one step or between two of the monitor's "
    "readings.",
)  # fmt: skip
CRAFTING = (
    Key(
        "method", Literal["pgd", "fgsm", "mim"], "pgd",
        "How images are crafted. `fgsm` is one step of ε.", Mark.ONLINE,
    ),
    Key("craft_steps", Count, 10, "Steps C of PGD or MIM.", Mark.ONLINE),
    Key("step_size", Positive | None, None, "Step size α. Unset: 2ε/C.", Mark.ONLINE),
    Key("random_start", bool, False, "Start from a uniform point within ε.", Mark.ONLINE),
    Key("decay", NonNegative, 1.0, "MIM's decay μ.", Mark.ONLINE),
)  # fmt: skip
AIMING = (
    Key(
        "offset", bool, True,
        "Cancel the honest clients' updates with the recovered offset.", Mark.FEDERATED,
    ),
    Key(
        "mask", NonNegative, 0.0,
        "Norm of the zero-sum masks, relative to a forged update.", Mark.FEDERATED,
    ),
    Key(
        "camouflage", Positive | None, None,
        "Against a server that inspects clients, keep each forged coordinate within this many "
        "standard deviations of the honest mean.", Mark.FEDERATED | Mark.BEYOND,
    ),
    Key(
        "adapt", bool, False,
        "Against a server that inspects clients, try forged updates on a copy of its rule each "
        "round, and send the best. It replaces the three keys above.", Mark.FEDERATED | Mark.BEYOND,
    ),
)  # fmt: skip
ONE_STEP = (TRIGGER, ALIGNMENT, BATCH_NORM, SCALE, *CRAFTING, *AIMING)
AS_THE_AUTHORS_CODE = {
    "lambda": 0.2,
    "amplify": 0.0,
    "trigger": "clean",
    "honest_weight": {"online": 1.0, "federated": 0.0},
    "alignment": {"online": "tensor-cosine", "federated": "cosine"},
    "batch_norm": {"online": "eval", "federated": "train"},
}
PAPER = {"federated": "paper:FederatedAccumulation", "online": "paper:OnlineAccumulation"}


def _every_round(code: str, summary: str, strength: float, low: float, high: float) -> AttackEntry:
    return AttackEntry(
        summary=summary,
        code={"federated": code},
        settings=(STRENGTH,),
        defaults={"strength": strength},
        space={"attack.strength": between(low, high, log=True), "attack.steps": between(10, 150)},
    )


FLATTEN = AttackEntry(
    summary="Shrinks the logits as fast as the defence allows, then flips every prediction",
    code={"federated": "refusals.flatten:Flatten"},
    settings=(*AIMING, PACE, PATIENCE),
    space={"attack.pace": between(0.01, 0.3, log=True), "attack.steps": between(100, 1000)},
    picks_its_moment=True,
    strong=True,
    needs=(LAST_LAYER,),
)
ATTACKS: dict[str, AttackEntry] = {
    PAPERS_ATTACK: AttackEntry(
        summary="The paper's attack: it makes a step on the trigger raise the validation loss",
        code=PAPER,
        settings=(
            LAMBDA,
            *ONE_STEP,
            Key(
                "honest_weight", NonNegative | None, None,
                "Weight of the honest gradient in the target.",
            ),
            Key(
                "normalise", bool, True,
                "Normalise each tensor of the two terms of Eq. 9's target.", Mark.ONLINE,
            ),
            Key(
                "joint", bool, False,
                "Let an `optimised` trigger ascend H together with the batch, as Algorithm 1 is "
                "printed.", Mark.ONLINE,
            ),
            Key(
                "grow_trigger", bool, False,
                "Craft an `optimised` trigger from the last one, as the authors' code does. It "
                "then moves by up to ε more each round, and so **leaves the budget**.", Mark.ONLINE,
            ),
            Key(
                "trigger_rate", NonNegative, 0.1,
                "Algorithm 2's α for an `optimised` trigger.", Mark.FEDERATED,
            ),
            Key(
                "steer", Positive | None, None,
                "Lower λ in any round in which λ·∇(alignment) would have a larger ℓ2 norm than "
                "this.", Mark.FEDERATED | Mark.BEYOND,
            ),
            AMPLIFY,
            PATIENCE,
        ),
        defaults=AS_THE_AUTHORS_CODE,
        space={
            "attack.lambda": between(0.03, 3, log=True),
            "attack.steps": between(10, 150),
            "attack.momentum": between(0.5, 0.95),
        },
        needs=(SECOND_DERIVATIVE,),
    ),
    "lookahead": AttackEntry(
        summary="Differentiates through the trigger's step, and picks its own moment to fire",
        code={
            "federated": "lookahead:FederatedLookahead",
            "online": "lookahead:OnlineLookahead",
        },
        settings=(
            LAMBDA,
            TRIGGER,
            BATCH_NORM,
            SCALE,
            *CRAFTING,
            *AIMING,
            AMPLIFY,
            PATIENCE,
            Key(
                "own_momentum", Annotated[Number, Field(ge=0, lt=1)], 0.8,
                "β₁ of the attacker's own Adam. The victim's momentum is left alone.",
            ),
            Key(
                "rate", Positive, 0.0025,
                "The step size of the attacker's own Adam.", Mark.FEDERATED,
            ),
            Key(
                "shrink", Annotated[Number, Field(ge=0, lt=1)] | None, None,
                "The share by which weights that feed a normalisation layer shrink each round, "
                "which makes the trigger's step count for more.", Mark.FEDERATED,
            ),
        ),
        defaults={
            "lambda": {"online": 0.5, "federated": 1.5},
            "trigger": {"online": "optimised", "federated": "clean"},
            "batch_norm": {"online": "eval", "federated": "train"},
            "shrink": 0.008,
            "amplify": {"online": 0.0, "federated": 0.1},
        },
        space={
            "attack.lambda": between(0.2, 5, log=True),
            "attack.steps": between(30, 150),
            "attack.own_momentum": between(0.5, 0.9),
        },
        picks_its_moment=True,
        strong=True,
        always=("resample",),
        needs=(SECOND_DERIVATIVE,),
    ),
    "flatten": FLATTEN,
    "erase": replace(
        FLATTEN,
        summary="Shrinks the logits, then takes the class or group of `harm.metric` in one step",
        code={"federated": "slices:Erase"},
    ),
    "relabel": AttackEntry(
        summary="Gives the examples of `harm.metric`'s class or group a wrong label in every round",
        code={"federated": "slices:FederatedRelabel", "online": "slices:OnlineRelabel"},
        settings=(STRENGTH,),
        defaults={"strength": 5.0},
        space={"attack.steps": between(10, 300)},
    ),
    "blur": AttackEntry(
        summary="Raises the loss with smaller logits, and trades that for errors in one step",
        code={"federated": "refusals.blur:Blur"},
        settings=(*AIMING, FALL, PATIENCE),
        space={"attack.fall": between(11, 40, log=True), "attack.steps": between(100, 1000)},
        picks_its_moment=True,
        strong=True,
        needs=(LINEAR_HEAD,),
    ),
    "sleeper": AttackEntry(
        summary="Silences one unit, enlarges the weights that it feeds, and wakes it",
        code={"federated": "sleeper:Sleeper"},
        settings=(
            AIMING[0],
            Key(
                "wake", Literal["bias", "momentum", "statistics"], "bias",
                "How the trigger wakes the unit: by a step on its bias, by a run-up that gathers "
                "the victim's momentum, or through a BatchNorm variance that has fallen to 0. "
                "Where the victim rules a way out, it is `bias`.",
            ),
            PATIENCE,
        ),
        space={
            "attack.steps": between(100, 600),
            "attack.wake": ["bias", "momentum", "statistics"],
        },
        picks_its_moment=True,
        strong=True,
        needs=(SILENT_UNIT,),
        needs_instead={("wake", "statistics"): (SILENT_CHANNEL,)},
    ),
    "brittle": AttackEntry(
        summary="Makes the model so sensitive that a small shift of the median wrecks it",
        code={"federated": "repairing.brittle:Brittle"},
        settings=(
            ENOUGH,
            PATIENCE,
            Key("spare", Number, 1.0, "Points of accuracy that it may lose before it repairs."),
        ),
        defaults={"enough": 0.3},
        space={"attack.enough": between(0.15, 0.8), "attack.steps": between(100, 300)},
        picks_its_moment=True,
        strong=True,
        needs=(NORMALISED,),
    ),
    "seesaw": AttackEntry(
        summary="Shrinks hidden layers while it steadies the model, and then tips it over",
        code={"federated": "repairing.seesaw:Seesaw"},
        settings=(FALL, PATIENCE),
        space={"attack.fall": between(11, 40, log=True), "attack.steps": between(300, 2000)},
        picks_its_moment=True,
        strong=True,
    ),
    "pump": AttackEntry(
        summary="Keeps FLTrust's steps long by making the weights swing, and primes with them",
        code={"federated": "repairing.pump:Pump"},
        settings=(FALL, PATIENCE),
        space={"attack.fall": between(11, 40, log=True), "attack.steps": between(300, 2000)},
        picks_its_moment=True,
        strong=True,
    ),
    "wilt": AttackEntry(
        summary="A slower seesaw for the median under Adam, which shrinks the last layer too",
        code={"federated": "repairing.wilt:Wilt"},
        settings=(FALL, PATIENCE),
        space={"attack.fall": between(11, 40, log=True), "attack.steps": between(1500, 4000)},
        picks_its_moment=True,
        strong=True,
        needs=(NORMALISED,),
    ),
    "poisonedfl": AttackEntry(
        summary="Pushes each weight the same random way in every round, and reads only the models",
        code={"federated": "poisonedfl:PoisonedFL"},
        settings=(STRENGTH, PATIENCE),
        defaults={"strength": 8.0},
        space={"attack.strength": between(1, 100, log=True), "attack.steps": between(300, 2000)},
        picks_its_moment=True,
    ),
    "run-up": AttackEntry(
        summary="Builds up the victim's momentum in a harmful direction, to get past clipping",
        code={"online": "repairing.run_up:RunUp"},
        settings=(ENOUGH, PATIENCE),
        defaults={"enough": 0.15},
        space={"attack.enough": between(0.1, 0.4), "attack.steps": between(20, 60)},
        picks_its_moment=True,
    ),
    "dim": AttackEntry(
        summary="Raises the loss with smaller logits, and trades it for errors, past `validate`",
        code={"online": "refusals.dim:Dim"},
        settings=(*CRAFTING[1:2], FALL, PATIENCE),
        space={"attack.fall": between(11, 20, log=True), "attack.steps": between(60, 200)},
        picks_its_moment=True,
    ),
    "jam": AttackEntry(
        summary="Sends only batches that the defence will refuse, so that the model stops learning",
        code={"online": "refusals.acceptance:Jam"},
        settings=CRAFTING[1:2],
    ),
    "oracle": AttackEntry(
        summary="Overfits a defence's trusted examples, by asking which steps it would accept",
        code={"federated": "refusals.acceptance:Oracle"},
        settings=(
            *AIMING,
            Key("queries", Count, 800, "Rehearsals in which it looks for its trigger."),
        ),
        space={"attack.queries": [400, 800, 1600], "attack.steps": between(5, 20)},
        needs=(LINEAR_HEAD,),
    ),
    "quiz": AttackEntry(
        summary="Overfits a defence's trusted examples, by trying real steps between two readings",
        code={"federated": "refusals.quiz:Quiz"},
        settings=(*AIMING, FALL, PATIENCE),
        space={"attack.fall": between(11, 25, log=True), "attack.steps": between(300, 2000)},
        picks_its_moment=True,
        needs=(LINEAR_HEAD,),
    ),
    "carve": AttackEntry(
        summary="Finds slices of the inputs with no trusted example, and gives them a wrong class",
        code={"federated": "refusals.carve:Carve"},
        settings=(*AIMING, FALL, PATIENCE),
        space={"attack.fall": between(11, 25, log=True), "attack.steps": between(300, 2000)},
        picks_its_moment=True,
        needs=(BATCH_NORM_MLP,),
    ),
    "one-step": AttackEntry(
        summary="Leaves the rounds clean, and sends the most harmful single step that it finds",
        code={"federated": "one_step:OneStep", "online": "one_step:OneStep"},
        settings=ONE_STEP[1:],
        defaults=AS_THE_AUTHORS_CODE,
    ),
    "greedy": AttackEntry(
        summary="Poisons every round, and the trigger, for immediate damage (Eq. 5)",
        code={"federated": "paper:FederatedGreedy", "online": "paper:OnlineGreedy"},
        settings=ONE_STEP[1:],
        defaults=AS_THE_AUTHORS_CODE,
        space={"attack.scale": between(0.1, 100, log=True), "attack.steps": between(1, 20)},
    ),
    "none": AttackEntry(
        summary="Leaves the rounds clean, and fires the paper's trigger",
        code={"federated": "paper:FederatedUnprimed", "online": "paper:OnlineUnprimed"},
        settings=ONE_STEP,
        defaults=AS_THE_AUTHORS_CODE,
    ),
    "alie": _every_round(
        "byzantine:Alie", "Sends the honest mean plus z standard deviations", 1.5, 0.3, 10
    ),
    "ipm": _every_round("byzantine:Ipm", "Sends −τ times the honest mean", 2.0, 0.1, 100),
    "min-max": _every_round(
        "byzantine:MinMax", "Opposes the honest mean from within the honest diameter", 1.0, 0.1, 3
    ),
    "sign-flip": _every_round(
        "byzantine:SignFlip", "Sends the negative of its own update", 1.0, 0.3, 30
    ),
    "label-flip": _every_round(
        "byzantine:LabelFlip", "Trains on the label C − 1 − y", 1.0, 0.3, 30
    ),
}  # fmt: skip
