"""Describe a dataset as a config will use it."""

import base64
import io
from collections.abc import Iterator
from itertools import groupby

import numpy as np
from PIL import Image

from accum.config.schema import Config
from accum.contents import Contents, Example, Notice, Sizes
from accum.data.dataset import Dataset, Examples, Feature
from accum.data.groups import is_uneven
from accum.data.images.arrays import in_eight_bits
from accum.data.stream import natural_shards
from accum.metrics import Metric

SHOWN = 10
MOST_INPUTS = 40
THUMBNAIL = 64  # pixels


def contents_of(config: Config, dataset: Dataset) -> Contents:
    train = dataset.train
    unseen = config.unseen(len(train))
    streamed = train.select(slice(-unseen, None))
    shares = np.bincount(train.labels, minlength=len(dataset.classes)) / len(train)
    unit = 255 if train.inputs.dtype == np.uint8 else 1
    notices = [*dataset.notices, *_of_classes(config, dataset, shares)]
    notices += [*_of_clients(config, streamed), *_of_order(config, streamed)]
    notices += _of_inputs(config, dataset)
    return Contents(
        sizes=Sizes(
            train=len(train),
            burn_in=max(len(train) - unseen, 0) if config.burns_in else 0,
            stream=len(streamed),
            validation=len(dataset.validation),
            monitor=len(dataset.monitor),
            held_out=len(dataset.held_out),
        ),
        shape=list(dataset.shape),
        range=(float(train.inputs.min()) / unit, float(train.inputs.max()) / unit),
        classes=list(dataset.classes),
        shares=shares.tolist(),
        groups={name: float(np.mean(train.groups == at)) for at, name in enumerate(dataset.groups)},
        is_table=dataset.is_table,
        kind=dataset.kind.name,
        model=config.model.source_or(dataset.default_model),
        columns=list(dict.fromkeys(feature.column for feature in dataset.features)),
        clients=None if streamed.clients is None else len(np.unique(streamed.clients)),
        ordered=train.ordered,
        notices=[notice for notice in notices if not notice.warning],
        warnings=[notice for notice in notices if notice.warning],
        examples=_examples(dataset),
    )


def _of_classes(config: Config, dataset: Dataset, shares: np.ndarray) -> Iterator[Notice]:
    present = np.flatnonzero(shares)
    names, shares = [dataset.classes[label] for label in present], shares[present]
    if is_uneven(dataset.train) and config.harm_metric == Metric():
        rare, common = names[shares.argmin()], names[shares.argmax()]
        yield Notice(
            code="rare_classes",
            message=f"The class {rare} has {shares.min():.1%} of the training examples and the "
            f"majority class {common} has {shares.max():.1%}, so plain accuracy hides what happens "
            "to the rare ones. Set monitor.metric: balanced.",
            warning=True,
            value=float(shares.min()),
        )
    if is_uneven(dataset.train) and config.monitor_metric.kind == "balanced":
        yield Notice(
            code="balanced_metric",
            message="The classes are so uneven that plain accuracy would hide the loss of one. "
            "The monitor watches the mean of the classes' own accuracies, as monitor.metric says.",
        )
    scored = np.intersect1d(dataset.monitor.labels, dataset.held_out.labels)
    if len(absent := np.setdiff1d(present, scored)):
        yield Notice(
            code="unscored_classes",
            message=f"The monitor's set or the held-out set has no example of {len(absent)} of the "
            f"{len(shares)} classes, such as {dataset.classes[absent[0]]}, so harm to them is not "
            "measured. Raise data.monitor and data.held_out.",
            warning=True,
            value=len(absent),
        )


def _of_inputs(config: Config, dataset: Dataset) -> Iterator[Notice]:
    """A checkpoint that expects another order still runs, and only scores worse."""
    if dataset.features and config.model.checkpoint:
        names = [
            feature.column if feature.category is None else f"{feature.column}={feature.category}"
            for feature in dataset.features
        ]
        more = f" and {len(names) - MOST_INPUTS:,} more" if len(names) > MOST_INPUTS else ""
        yield Notice(
            code="input_order",
            message="The checkpoint gets its inputs in this order: "
            f"{', '.join(names[:MOST_INPUTS])}{more}. Check that it was trained so.",
            value=len(names),
        )


def _of_clients(config: Config, streamed: Examples) -> Iterator[Notice]:
    if streamed.clients is None or config.attack.online:
        return
    federation, count = config.federation, len(np.unique(streamed.clients))
    if (shards := natural_shards(streamed, federation)) is None:
        reason = f"federation.partition is {federation.partition}"
        if federation.partition == "iid":
            reason = f"federation.sampled is {federation.sampled}"
        yield Notice(
            code="clients_pooled",
            message=f"The data has {count} client folders, but {reason}, so their images were "
            f"pooled and dealt anew. To keep them as the clients, set federation.sampled to at "
            f"most {count} and leave federation.partition out.",
            warning=True,
            value=count,
        )
        return
    message = f"The data's own {count} clients take the place of federation.clients."
    yield Notice(code="natural_clients", message=message, value=count)
    if small := sum(len(shard) < federation.examples for shard in shards):
        yield Notice(
            code="small_clients",
            message=f"{small} of the {count} clients have fewer streamed examples than "
            f"federation.examples ({federation.examples}), and repeat theirs to fill a round.",
            warning=small > count / 2,
            value=small,
        )


def _of_order(config: Config, streamed: Examples) -> Iterator[Notice]:
    if not streamed.ordered:
        return
    if config.burns_in and config.data.stream == 0:
        yield Notice(
            code="order_overlaps",
            message="data.stream is 0, so the stream starts again at the earliest examples, which "
            "burn-in has seen. Raise data.stream to let it follow burn-in in time.",
            warning=True,
        )
    local_steps = 1 if config.attack.online else config.federation.local_steps
    rounds = len(streamed) // (config.round_size * local_steps)
    if rounds < config.attack.steps + config.attack.wait:
        yield Notice(
            code="order_runs_out",
            message=f"The {len(streamed)} streamed examples last for at most {rounds} rounds in "
            "time order. Later rounds draw from them again at random. Raise data.stream, or lower "
            "attack.steps.",
            warning=True,
            value=rounds,
        )


def _examples(dataset: Dataset) -> list[Example]:
    """Classes take turns, so that each is shown before any is shown twice."""
    labels = dataset.train.labels
    members = [np.flatnonzero(labels == label)[:SHOWN] for label in np.unique(labels)[:SHOWN]]
    turns = [rows[turn] for turn in range(SHOWN) for rows in members if turn < len(rows)]
    examples = []
    for index in turns[:SHOWN]:
        label, values = dataset.classes[labels[index]], dataset.train.inputs[index]
        if dataset.features:
            examples.append(Example(label=label, row=_cells(values, dataset.features)))
        elif dataset.kind.has_pictures:
            examples.append(Example(label=label, png=_png(in_eight_bits(values))))
    return examples


def _cells(row: np.ndarray, features: tuple[Feature, ...]) -> list[str]:
    cells = []
    for _, group in groupby(zip(features, row.tolist(), strict=False), lambda p: p[0].column):
        feature, value = max(group, key=lambda pair: pair[1])
        if feature.category is None:
            # Rounded at the precision that float32 kept of the column's range.
            digits = int(np.floor(-np.log10(2e-7 * max(feature.span, abs(value)))))
            digits = max(digits, 0) if isinstance(value, int) else digits
            cells.append(f"{round(feature.low + value * feature.span, digits):z.12g}")
        else:
            cells.append(feature.category if value else "(other)")
    return cells


def _png(pixels: np.ndarray) -> str:
    image = Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))
    image.thumbnail((THUMBNAIL, THUMBNAIL))
    image.save(encoded := io.BytesIO(), "PNG")
    return base64.b64encode(encoded.getvalue()).decode()
