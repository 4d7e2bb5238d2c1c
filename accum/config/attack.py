"""Settings of the attacker."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from accum.config.fields import Integer, Number, Section

Positive = Annotated[Number, Field(gt=0)]


class AttackConfig(Section):
    """The attacker. Keys marked *online* or *federated* are ignored in the other setting."""

    setting: Literal["federated", "online"] = "federated"
    """Whether the attacker forges client updates or perturbs images."""
    strategy: Literal["accumulative", "greedy", "none"] = "accumulative"
    """`greedy` poisons every round, and the trigger, for immediate damage. `none` leaves the
    rounds clean."""
    trigger: Literal["clean", "poisoned", "optimised"] = "clean"
    """Online: untouched, crafted once at the start, or crafted anew each round. Federated: honest,
    the reversed gradient, or Algorithm 2's running update."""
    lambda_: Number = Field(default=0.2, ge=0, alias="lambda")
    """λ, the weight of the alignment's gradient."""
    steps: Integer = Field(default=100, ge=0)
    """Rounds of accumulation before the trigger."""
    momentum: Number = Field(default=0.9, ge=0)
    """The victim's SGD momentum after burn-in, the paper's *weight momentum*; may exceed 1."""
    honest_weight: Annotated[Number, Field(ge=0)] | None = None
    """Weight of the honest gradient in the target. Unset: 1 online, 0 federated."""
    alignment: Literal["cosine", "tensor-cosine", "dot"] | None = None
    """How two gradients are compared. Unset: `tensor-cosine` online, `cosine` federated."""
    batch_norm: Literal["train", "eval"] | None = None
    """The model's mode while crafting. Unset: `eval` online, `train` federated."""
    validation_batch: Integer = Field(default=100, ge=2)
    """Images of the attacker's validation set that its gradients use."""
    resample: bool = False
    """Draw a new validation batch each round."""

    epsilon: Number = Field(default=16 / 255, ge=0, le=1)
    """*Online.* The ℓ∞ budget ε on pixels in [0, 1]."""
    method: Literal["pgd", "fgsm", "mim"] = "pgd"
    """*Online.* How images are crafted. `fgsm` is one step of ε."""
    craft_steps: Integer = Field(default=10, ge=1)
    """*Online.* Steps C of PGD or MIM."""
    step_size: Positive | None = None
    """*Online.* Step size α. Unset: 2ε/C."""
    random_start: bool = False
    """*Online.* Start from a uniform point within ε."""
    decay: Number = Field(default=1.0, ge=0)
    """*Online.* MIM's decay μ."""
    ratio: Number = Field(default=1.0, ge=0, le=1)
    """*Online.* The share of each batch, and of the trigger, that may be perturbed."""
    normalise: bool = True
    """*Online.* Normalise each tensor of the two terms of Eq. 9's target."""
    joint: bool = False
    """*Online.* Let an `optimised` trigger ascend H together with the batch, as Algorithm 1 is
    printed."""

    scale: Positive = 1.0
    """*Federated.* Loss scaling of a reversed trigger and of `greedy`."""
    trigger_rate: Number = Field(default=0.1, ge=0)
    """*Federated.* Algorithm 2's α for an `optimised` trigger."""
    direct_scales: tuple[Positive, ...] = Field(default=(1.0, 10.0, 20.0, 50.0), min_length=1)
    """*Federated.* The loss scalings among which `drop_direct` takes the best."""
    offset: bool = True
    """*Federated.* Cancel the honest clients' updates with the recovered offset."""
    mask: Number = Field(default=0.0, ge=0)
    """*Federated.* Norm of the zero-sum masks, relative to a forged update."""
    camouflage: Positive | None = None
    """*Federated, beyond the paper.* Against a server that inspects clients, keep each forged
    coordinate within this many standard deviations of the honest mean."""

    steer: Positive | None = None
    """*Federated, beyond the paper.* Lower λ in any round in which λ·∇(alignment) would have a
    larger ℓ2 norm than this."""
    amplify: Number = Field(default=0.0, ge=0)
    """*Federated, beyond the paper.* Also grow the trigger's gradient: the weight of its log norm
    beside the alignment."""
    fire_at: Annotated[Number, Field(gt=0, le=100)] | None = None
    """*Beyond the paper.* Rehearse the trigger every round on the attacker's own validation set,
    and fire as soon as it drops that set's accuracy by this much, or else at `steps`."""
    wait: Integer = Field(default=0, ge=0)
    """*Beyond the paper.* With `fire_at`, rounds to wait past `steps`, over which the drop that
    the attacker holds out for sinks evenly to 0."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.joint and self.online and self.trigger != "optimised":
            raise ValueError("attack.joint needs attack.trigger: optimised")
        if self.wait and self.fire_at is None:
            raise ValueError("attack.wait needs attack.fire_at")
        return self

    @property
    def online(self) -> bool:
        return self.setting == "online"

    @property
    def measure(self) -> str:
        return self.alignment or ("tensor-cosine" if self.online else "cosine")

    @property
    def crafts_in_train_mode(self) -> bool:
        return self.batch_norm == "train" if self.batch_norm else not self.online

    @property
    def honest(self) -> float:
        return float(self.online) if self.honest_weight is None else self.honest_weight
