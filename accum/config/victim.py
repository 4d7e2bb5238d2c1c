"""Settings of the system under attack: its data, model, training and monitor."""

import re
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from accum.config.fields import Count, Factory, Integer, Number, Positive, Section, Text, plain_name
from accum.metrics import Metric

Seed = Annotated[Integer, Field(ge=0, lt=2**31)]
ADAM_LR, ADAMW_DECAY = 0.001, 0.01
Optimiser = Literal["sgd", "adam", "adamw"]
MetricName = Annotated[str, AfterValidator(lambda name: Metric.named(name).name)]
GIVEN = "given:"
"""With a digest after it, this stands as the factory of what `model=` or `data=` gave."""
TABLE_SUFFIXES = (
    ".csv", ".tsv", ".tab", ".txt", ".data", ".parquet", ".pq", ".train", ".tra", ".trn", ".libsvm",
    ".svm", ".svmlight",
)  # fmt: skip


def table_suffix(path: str | PurePath) -> str | None:
    """The suffix that marks a file as a table, whether or not it is gzipped."""
    suffix = PurePath(str(path).lower().removesuffix(".gz")).suffix
    return suffix if suffix in TABLE_SUFFIXES else None


def is_given(factory: str | None) -> bool:
    return bool(factory and re.fullmatch(GIVEN + "[0-9a-f]{16}", factory))


def _with_adams_defaults(values: Any) -> Any:
    """Fill in PyTorch's own defaults, if the block names Adam or AdamW."""
    given = {str(k).lower(): v for k, v in values.items()} if isinstance(values, dict) else {}
    name = plain_name(str(given.get("optimiser")))
    decay = {"weight_decay": ADAMW_DECAY} if name == "adamw" else {}
    return {"lr": ADAM_LR} | decay | given if name in ("adam", "adamw") else values


class DataConfig(Section):
    """The examples, and how they are split."""

    name: Literal["mnist-5k", "mnist", "fashion-mnist", "cifar10"] | None = None
    """A named dataset; `mnist-5k` if neither `path` nor `factory` is set."""
    path: Text | None = None
    """Your own data: a CSV, TSV or Parquet table, class folders, IDX files, CIFAR binary batches
    or an `.npz`."""
    factory: Factory | None = None
    """`module:callable`, which [returns your data](data.md#from-python): a `Dataset` or `(x, y)`,
    or a dict of these under `train` and `test`."""
    kind: Literal["images", "values"] | None = None
    """What arrays of three or more axes hold. `values` reach the model as they are. Unset: what
    their shape and range show."""
    label: Text | None = None
    """The column, array or key that holds the labels, in any letter case, or their place in a
    tuple, from 1. Unset: the one that is named `label`, `labels`, `class`, `target` or `y`, or a
    tuple's last part."""
    client: Text | None = None
    """The column, array or key that says which client owns each example."""
    group: Text | None = None
    """The column, array or key that gives each example's [group](slices.md#groups)."""
    order: Text | None = None
    """The column, array or key of times. Burn-in takes the earliest examples, and the stream
    follows in order."""
    ignore: tuple[Text, ...] = ()
    """Columns, keys or places in a tuple that the model does not get."""
    categorical: tuple[Text, ...] = ()
    """Columns of a table whose numbers are codes of categories."""
    keep: tuple[Literal["copies", "ids", "labels", "spellings"], ...] = ()
    """What to take as it is written, though accum would [tidy it](data.md#what-is-tidied)."""
    decimal: Literal["point", "comma"] | None = None
    """A table's decimal mark. Unset: the one that its numbers show."""
    shape: Annotated[tuple[Count, ...], Field(min_length=1, max_length=3)] | None = None
    """The image that a flat row holds, as `[28, 28]`, `[3, 32, 32]` or `[32, 32, 3]`. One number,
    the row's length, keeps the rows a table."""
    folders: Literal["classes", "clients", "parts"] | None = None
    """What the outer folders are in `OUTER/INNER/image.png`. `parts` pools them. Unset: what their
    names show."""
    mean: Annotated[tuple[Number, ...], Field(min_length=1)] | None = None
    """Subtracted from the inputs in front of the model: one number, or one for each channel or
    numeric column. Budgets stay in raw units. Unset: 0, or a table's mean on the training rows."""
    std: Annotated[tuple[Positive, ...], Field(min_length=1)] | None = None
    """The inputs are then divided by this. Unset: 1, or a table's standard deviation."""
    resize: tuple[Count, Count] | None = None
    """Resize every image to `[height, width]`; one number gives a square."""
    augment: bool | None = None
    """The paper's random crop and flip. Unset: on for `cifar10` only."""
    train: Count | None = None
    """Training images. Unset: all that the three sets below leave."""
    stream: Annotated[Integer, Field(ge=0)] | None = None
    """Training images that burn-in never sees. The stream, a defence's calibration and its trusted
    examples come from these; 0 takes them from those that burn-in saw. Unset: half, at most
    10,000, or 0 with under 600 training images or no burn-in."""
    validation: Count | None = None
    """Images in the attacker's validation set. Unset: see the data page."""
    monitor: Count | None = None
    """Images in the monitor's set, on which the search is scored."""
    held_out: Count | None = None
    """Images in the held-out set, which only the confirmation reads."""
    per_class: Integer = Field(default=50, ge=0)
    """If the classes are uneven, those of the three sets that you leave unset grow until they hold
    this many examples of each class, as far as the data allows."""
    split_seed: Seed = 0
    """Seed of the split. It is apart from `seed` so that no repeat trains on held-out images."""

    @field_validator("resize", mode="before")
    @classmethod
    def _square(cls, value: object) -> object:
        return value if value is None or isinstance(value, list | tuple) else (value, value)

    @field_validator("mean", "std", "shape", "ignore", "categorical", "keep", mode="before")
    @classmethod
    def _listed(cls, value: object) -> object:
        return value if value is None or isinstance(value, list | tuple) else (value,)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(given := [key for key in ("name", "path", "factory") if getattr(self, key)]) > 1:
            raise ValueError(f"set data.{given[0]} or data.{given[1]}, not both")
        return self

    @property
    def source(self) -> str:
        return self.path or self.factory or self.name or "mnist-5k"

    @property
    def likely_model(self) -> str:
        """Judged by the path's suffix. Only ``Dataset.kind`` knows, since a table's file may hold
        images and an archive may hold a table."""
        table = self.path and table_suffix(self.path) and len(self.shape or ()) < 2
        return "mlp" if table else "small-cnn"

    @property
    def augments(self) -> bool:
        return self.name == "cifar10" if self.augment is None else self.augment


class ModelConfig(Section):
    """The network."""

    name: Literal["small-cnn", "narrow-resnet", "resnet18", "mlp"] | None = None
    """A built-in network. If `factory` is not set either: `small-cnn` for images, or `mlp`."""
    factory: Factory | None = None
    """`module:callable`, called with the keywords `input_shape` and `classes`."""
    norm: Literal["batch", "group"] = "batch"
    """Normalisation layers of a built-in network."""
    width: Count | None = None
    """Channels of the first layer. Unset: 8 for `small-cnn`, 16 for `narrow-resnet`."""
    checkpoint: Text | None = None
    """A file of weights that stands in for burn-in."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.name and self.factory:
            raise ValueError("set model.name or model.factory, not both")
        if self.factory and (self.width or self.norm != "batch"):
            raise ValueError("model.width and model.norm do not apply to model.factory")
        if self.name == "resnet18" and self.width:
            raise ValueError("model.width does not apply to resnet18; use narrow-resnet")
        return self

    def source_or(self, default: str) -> str:
        return self.factory or self.name or default


class BurnInConfig(Section):
    """Clean training before the attack."""

    epochs: Integer = Field(default=10, ge=0)
    """Passes over the training images. Left out, it is 0 for a model that
    [comes trained](models.md#a-model-that-comes-trained)."""
    optimiser: Optimiser = "sgd"
    """As `victim.optimiser`."""
    lr: Number = Field(default=0.1, gt=0)
    """Learning rate. Left out under `adam` or `adamw`, it is 0.001."""
    momentum: Number = Field(default=0.9, ge=0)
    """SGD's momentum, or Adam's β₁."""
    weight_decay: Number = Field(default=1e-4, ge=0)
    """Weight decay. Left out under `adamw`, it is 0.01."""
    batch_size: Integer = Field(default=100, ge=2)
    """Images in a batch."""
    schedule: Literal["constant", "step", "cosine"] = "constant"
    """The learning rate by epoch. `step` takes a tenth from half way and a hundredth from three
    quarters; `cosine` falls towards 0."""

    _defaults = model_validator(mode="before")(_with_adams_defaults)


class VictimConfig(Section):
    """Training on the stream, after burn-in. Its momentum is `attack.momentum`."""

    optimiser: Optimiser = "sgd"
    """The server's optimiser, which steps as PyTorch's does. Adam's β₂ is 0.999. Left out, it is
    that of burn-in."""
    lr: Number = Field(default=0.1, gt=0)
    """Learning rate, the paper's β. Left out under `adam` or `adamw`, it is 0.001, or burn-in's if
    that has the same optimiser. A default that [wrecks your model](models.md#a-sound-victim) is
    lowered."""
    weight_decay: Number = Field(default=0.0, ge=0)
    """Weight decay. Left out under `adamw`, it is 0.01."""
    batch_size: Integer = Field(default=100, ge=2)
    """Images in an online batch. A federated round holds `sampled` × `examples`."""
    class_weights: Literal["balanced"] | dict[Text, Positive] | tuple[Positive, ...] | None = None
    """[Weights in the loss](slices.md#class-weights), of burn-in too: `balanced`, a list in the
    order of the classes, or class names with their weights."""
    carry_optimiser: bool = False
    """Keep the state of burn-in's optimiser instead of starting with an empty one."""

    _defaults = model_validator(mode="before")(_with_adams_defaults)


class FederationConfig(Section):
    """The clients of the federated setting."""

    clients: Count = 100
    """Clients that share the training examples, unless the data names its own."""
    sampled: Count = 10
    """Clients in a round."""
    malicious: Integer = Field(default=2, ge=0)
    """Malicious clients in a round. The same share of all clients is malicious."""
    examples: Count = 10
    """Images that a sampled client trains on."""
    partition: Literal["iid", "dirichlet", "example"] = "iid"
    """How images are dealt. `example` makes each image a client and ignores `clients` and
    `examples`."""
    concentration: Number = Field(default=0.5, gt=0)
    """The Dirichlet α; smaller gives each client fewer classes."""
    attendance: Literal["fixed", "random"] = "fixed"
    """`random` samples clients uniformly, so `malicious` is only the mean of a round."""
    local_steps: Count = 1
    """SGD steps that a client takes in a round, each on a new draw of its images (FedAvg). It
    sends the sum of their gradients."""
    local_lr: Positive | None = None
    """The learning rate of those steps. Unset: `victim.lr`, or `burn_in.lr` under either Adam."""
    client_momentum: Number = Field(default=0.0, ge=0, lt=1)
    """β: a client keeps m ← β·m + (1 − β)·update across its rounds, and sends m."""
    batch_norm: Literal["synchronised", "local", "coupled"] = "synchronised"
    """Whose images BatchNorm normalises by: the round's, or each client's own, as always with
    `local_steps` above 1. `synchronised` splits the round's gradient among the clients by a fast
    estimate, and `coupled` exactly, at a cost that grows with the square of the clients."""
    trigger_round: Literal["own", "shared"] = "own"
    """What honest clients train on in the trigger's round, where the attacker cannot simply cancel
    their updates: their own images, or the attacker's trigger."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.malicious > self.sampled:
            raise ValueError(f"malicious ({self.malicious}) exceeds sampled ({self.sampled})")
        if self.partition != "example" and self.sampled > self.clients:
            raise ValueError(f"sampled ({self.sampled}) exceeds clients ({self.clients})")
        if self.round_size < 2:
            raise ValueError("a round needs at least 2 images; raise sampled or examples")
        return self

    @property
    def per_client(self) -> int:
        return 1 if self.partition == "example" else self.examples

    @property
    def trains_locally(self) -> bool:
        return self.local_steps > 1 or self.batch_norm == "local"

    @property
    def pools_gradients(self) -> bool:
        """Whether the honest clients' mean is simply the gradient on all their images."""
        return not (self.trains_locally or self.client_momentum)

    @property
    def round_size(self) -> int:
        return self.sampled * self.per_client


class MonitorConfig(Section):
    """The monitor. `search.min_accuracy` or `search.max_accuracy_loss` sets its minimum."""

    metric: MetricName = "accuracy"
    """[What the monitor watches](slices.md#metrics), and what every accuracy in a result measures:
    `accuracy`, `balanced`, `recall:CLASS`, `precision:CLASS` or `group:NAME`. Left out, it is
    `balanced` if the classes are uneven."""
    every: Count | None = None
    """Rounds between readings. Unset: 1 online, 10 federated."""
    gamma: Annotated[Number, Field(ge=0)] | None = None
    """Eq. 7's γ: also raise the alarm when the loss exceeds burn-in's by more than this."""
    early_stop: bool = True
    """End the accumulation at the first alarm. Either way no later point is feasible."""


class HarmConfig(Section):
    """What the attacker sets out to take."""

    metric: MetricName | None = None
    """[What every drop measures](slices.md#metrics). Unset: `monitor.metric`."""


class ProbeConfig(Section):
    """When a trial forks the victim to measure the trigger. Probes change no weight."""

    every: Count | None = None
    """Rounds between probes. Unset: 1 online, 10 federated."""
    dense_below: Annotated[Number, Field(ge=-1, le=1)] | None = None
    """*One seed.* Also probe every round in which the alignment is below this."""
    survey: bool = False
    """Also record the size of the weights and of clean updates. An audit scales its attacks by
    them."""
