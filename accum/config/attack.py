"""Settings of the attacker: those that every attack has, and those of each entry."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, create_model, model_validator

from accum.config.entries import AttackEntry, Mark, Need, fields_of, readers
from accum.config.fields import Count, Factory, Integer, Number, Points, Positive, Section
from accum.config.known_attacks import AS_THE_AUTHORS_CODE, ATTACKS, PAPERS_ATTACK
from accum.config.victim import MetricName

if TYPE_CHECKING:
    Strategy = str
else:
    Strategy = Literal[tuple(ATTACKS)]


class _EveryAttack(Section):
    setting: Literal["federated", "online"] = "federated"
    """Whether the attacker forges client updates or perturbs images."""
    knowledge: Literal["full", "own"] = "full"
    """[What the attacker knows](attacks.md#two-attackers). `full` is an insider, who reads the real
    round and rehearses on the real defence. `own` is any participant, who has the weights and its
    own data."""
    strategy: Strategy = PAPERS_ATTACK
    """A built-in attack. Leave it out if `factory` is set."""
    factory: Factory | None = None
    """`module:Class`, your own subclass of `accum.Attack`."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Settings of your own attack. Search them as `attack.options.NAME`."""
    target: Annotated[MetricName | None, Mark.BEYOND] = None
    """The metric that the attack sets out to lower, and in which it rehearses. Unset:
    `harm.metric`, in which the drops are measured either way."""
    steps: Integer = Field(default=100, ge=0)
    """Rounds of accumulation before the trigger. An attack that picks its moment may fire
    sooner."""
    momentum: Number = Field(default=0.9, ge=0)
    """The victim's SGD momentum, or Adam's β₁, after burn-in: the paper's *weight momentum*. Under
    SGD it may exceed 1. Left out, it is the victim's own, `burn_in.momentum`."""
    validation_batch: Integer = Field(default=100, ge=2)
    """Images of the attacker's validation set that its gradients use; all, if it has fewer."""
    resample: bool = False
    """Draw a new validation batch each round."""
    epsilon: Annotated[Number, Mark.ONLINE] = Field(default=16 / 255, ge=0, le=1)
    """The ℓ∞ budget ε on pixels in [0, 1]."""
    ratio: Annotated[Number, Mark.ONLINE] = Field(default=1.0, ge=0, le=1)
    """The share of each batch, and of the trigger, that may be perturbed."""
    labels: Annotated[Number, Mark.ONLINE | Mark.BEYOND] = Field(default=0.0, ge=0, le=1)
    """The share of each batch whose labels may be changed, among the examples of `ratio`."""
    evade: Annotated[bool, Mark.ONLINE | Mark.BEYOND] = True
    """Steer images that a detector would flag under its threshold."""
    outnumber: Annotated[bool, Mark.FEDERATED | Mark.BEYOND] = True
    """Under `federation.attendance: random`, hold the trigger until
    a round has more malicious clients than the aggregator withstands, if 1% of rounds do."""
    opportune: Annotated[bool, Mark.FEDERATED | Mark.BEYOND] = False
    """Against a server that inspects clients, send the trigger in
    the stream's next round, and decide to fire after reading that round's honest updates."""
    fire_at: Annotated[Points | None, Mark.BEYOND] = None
    """Rehearse the trigger every round on the attacker's own validation set,
    and fire as soon as it drops that set's accuracy by this much, or else at `steps`."""
    settle_for: Annotated[Points | None, Mark.BEYOND] = None
    """Let any attack pick its moment, and aim at this drop: it fires for no less until it stalls or
    reaches `steps`, and waits for more only while its rehearsals keep growing."""
    wait: Annotated[Integer, Mark.BEYOND] = Field(default=0, ge=0)
    """Rounds that an attacker who picks its moment may wait past `steps`. The
    longer it has waited, the smaller the drop that it accepts."""
    rehearse_every: Count = 1
    """Rounds between the rehearsals of an attack that picks its moment, until its last rounds. More
    saves time, and can miss a brief chance."""
    foresight: bool = False
    """Let a rehearsal meet the same random draw as the real trigger, which no attacker could."""
    direct: Literal["full", "paper"] = "full"
    """The one-step attack behind `drop_direct`: the strongest that we have, or the paper's."""
    direct_scales: Annotated[tuple[Positive, ...], Mark.FEDERATED] = Field(
        default=(1.0, 10.0, 20.0, 50.0), min_length=1
    )
    """The loss scalings that the paper's one-step attack tries. `full` adds others."""
    direct_steps: Annotated[Count, Mark.ONLINE] = 60
    """Signed steps in which the `full` one-step attack crafts its trigger."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.factory and self.strategy != PAPERS_ATTACK:
            raise ValueError("set attack.strategy or attack.factory, not both")
        if self.options and not self.factory:
            raise ValueError("attack.options needs attack.factory")
        if self.entry and self.setting not in self.entry.code:
            acts = "forges clients' updates" if self.online else "crafts images"
            raise ValueError(
                f"attack.strategy: {self.strategy} {acts}, so it does not apply "
                f"to attack.setting: {self.setting}"
            )
        if self.source == "relabel" and self.online and not self.labels:
            raise ValueError(
                "online, relabel needs attack.labels, the share of a batch that it may relabel"
            )
        if self.joint and self.online and self.resolved().trigger != "optimised":
            raise ValueError("attack.joint needs attack.trigger: optimised")
        if self.grows_trigger and self.joint:
            raise ValueError("set attack.grow_trigger or attack.joint, not both")
        if self.wait and self.fire_at is None and not self.picks_its_moment:
            raise ValueError("attack.wait needs attack.fire_at")
        return self

    @property
    def online(self) -> bool:
        return self.setting == "online"

    @property
    def grows_trigger(self) -> bool:
        asked = self.grow_trigger and self.reads("grow_trigger")
        return asked and self.trigger == "optimised"

    @property
    def source(self) -> str:
        return self.factory or self.strategy

    @property
    def entry(self) -> AttackEntry | None:
        """None for the user's own attack."""
        return None if self.factory else ATTACKS[self.strategy]

    @property
    def picks_its_moment(self) -> bool:
        """Whether it times the trigger by its own rule, which ``fire_at`` replaces."""
        picks = self.settle_for or (self.entry and self.entry.picks_its_moment)
        return bool(picks and self.fire_at is None)

    @property
    def needs(self) -> tuple[Need, ...]:
        """What it requires of the model. Nothing is known of the user's own attack."""
        return self.entry.needs_with(vars(self)) if self.entry else ()

    @classmethod
    def marks(cls, key: str) -> Mark:
        found = (mark for mark in cls.model_fields[key].metadata if isinstance(mark, Mark))
        return next(found, Mark.NONE)

    def why_unread(self, key: str) -> str | None:
        """None if this key of the block is read, or may be: the user's own attack can read any."""
        if not self.entry or key not in type(self).model_fields:
            return None
        if key in self.entry.always or (readers(key, ATTACKS) and key not in self.entry.keys):
            return f"{self.strategy} does not read it"
        if (Mark.FEDERATED if self.online else Mark.ONLINE) in self.marks(key):
            return f"the {self.setting} setting does not read it"
        return None

    def reads(self, key: str) -> bool:
        """Whether it is a built-in attack that reads this key in this setting."""
        return self.entry is not None and not self.why_unread(key)

    def resolved(self) -> Self:
        """A copy in which each unset key has this strategy's default."""
        defaults = {**AS_THE_AUTHORS_CODE, **(self.entry.defaults if self.entry else {})}
        return self.model_copy(
            update={
                key: value[self.setting] if isinstance(value, dict) else value
                for key, value in defaults.items()
                if getattr(self, key) is None
            }
        )

    def as_greedy(self) -> Self:
        """With the paper's defaults whatever the strategy, for the one-step attacks."""
        return self.model_copy(update={"strategy": "greedy", "factory": None}).resolved()

    @property
    def lambda_(self) -> float:
        return getattr(self, "lambda")


if TYPE_CHECKING:
    _WithEntries = _EveryAttack
else:
    _WithEntries = create_model(
        "_WithEntries", __base__=_EveryAttack, **fields_of(ATTACKS.values())
    )


class AttackConfig(_WithEntries):
    """The attacker."""
