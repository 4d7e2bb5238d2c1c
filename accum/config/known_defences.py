"""The built-in defences: one entry for each name that ``defence.name`` may hold."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field

from accum.config.entries import BOTH, FEDERATED, ONLINE, DefenceEntry, Key, between
from accum.config.fields import Count, Integer, NonNegative, Number, Positive

Several = Annotated[Integer, Field(ge=2)]

CALIBRATED = (
    Key(
        "false_alarm_rate", Annotated[Number, Field(gt=0, lt=1)], 0.05,
        "The share of clean input that may be flagged or refused.",
    ),
    Key(
        "calibration_batches", Several, 100,
        "Clean rounds on which the threshold is set; more, up to 10,000, if `false_alarm_rate` "
        "needs them.",
        labelled=False,
    ),
)  # fmt: skip
ACTION = Key(
    "action", Literal["filter", "score"], "filter",
    "Drop what is flagged, or only record scores and flags.", labelled=False,
)  # fmt: skip
TOLERATED = Key(
    "tolerated", Annotated[Integer, Field(ge=0)] | None, None,
    "Malicious clients to allow for. Unset: `federation.malicious`.",
)  # fmt: skip
TRUSTED = Key("trusted", Several, 200, "Training examples that the server keeps as trusted.")
RADIUS = Key(
    "radius", Positive | None, None,
    "The ℓ2 norm to which a client's part is clipped. Unset: calibrated to `false_alarm_rate`.",
)  # fmt: skip
DISCREPANCY = (
    *CALIBRATED,
    ACTION,
    Key(
        "threshold", NonNegative | None, None,
        "A fixed threshold instead of a calibrated one; the authors' is 0.5.",
    ),
    Key(
        "threshold_growth", NonNegative, 0.0,
        "Added to the threshold each round; the authors' is 0.02.",
    ),
)  # fmt: skip
HIDING = {"attack.camouflage": between(0.5, 4, log=True)}

BOUND = (
    Key("bound", Positive, 1.0, "The bound η.", labelled=False),
    Key("norm", Literal["l2", "linf"], "l2", "The norm that is bounded.", labelled=False),
)


def _detector(code: str, summary: str, *settings: Key) -> DefenceEntry:
    return DefenceEntry(
        summary=summary,
        code=code,
        applies=ONLINE,
        role="screen",
        reads_features=True,
        settings=(*CALIBRATED, ACTION, *settings),
    )


def _on_clients(role: Any, code: str, summary: str, **more: Any) -> DefenceEntry:
    return DefenceEntry(summary=summary, code=code, applies=FEDERATED, role=role, **more)


def _minority(updates: int, tolerated: int) -> int:
    return (updates - 1) // 2


DEFENCES: dict[str, DefenceEntry] = {
    "none": DefenceEntry(summary="No defence", code="base:Defence", applies=BOTH, role="bound"),
    "clip": DefenceEntry(
        summary="Bounds the update's ℓ2 or ℓ∞ norm, after aggregation or for each client",
        code="clipping:Clipping",
        applies=BOTH,
        role="bound",
        settings=(
            *BOUND,
            Key(
                "trigger_norm", Literal["l2", "linf"] | None, None,
                "Another norm for the trigger's round alone, which no real server could have. The "
                "authors' ℓ∞ runs are `norm: l2` with `trigger_norm: linf`.",
            ),
            Key(
                "per_client", bool, False,
                "Clip each client before aggregation instead of their mean after it. In a chain, "
                "the place of `clip` decides this.",
                labelled=False,
            ),
        ),
    ),
    "clip-clients": _on_clients(
        "preaggregate", "clipping:Clipping",
        "Bounds each client's update before the mean, as `clip` does with `per_client`",
        settings=BOUND,
    ),
    "median": _on_clients(
        "aggregate", "aggregators:Median", "Each coordinate's median",
        withstands=_minority, space=HIDING,
    ),
    "trimmed-mean": _on_clients(
        "aggregate", "aggregators:TrimmedMean",
        "Each coordinate's mean without its f smallest and f largest values",
        settings=(TOLERATED,), needs=lambda tolerated: 2 * tolerated + 1,
        withstands=lambda updates, tolerated: tolerated, space=HIDING,
    ),
    "multi-krum": _on_clients(
        "aggregate", "aggregators:MultiKrum",
        "The mean of the n − f updates that lie closest to their neighbours",
        settings=(TOLERATED,), needs=lambda tolerated: 2 * tolerated + 3,
        withstands=lambda updates, tolerated: tolerated, space=HIDING,
    ),
    "geometric-median": _on_clients(
        "aggregate", "aggregators:GeometricMedian",
        "The point with the least summed distance to the updates, by Weiszfeld's steps",
        settings=(
            Key("iterations", Count, 3, "Weiszfeld steps T."),
            Key("smoothing", Positive, 0.1, "ν: a smaller distance counts as this."),
        ),
        withstands=_minority, space=HIDING,
    ),
    "centered-clipping": _on_clients(
        "aggregate", "aggregators:CenteredClipping",
        "Clips each update around the last round's aggregate, and averages",
        settings=(RADIUS, *CALIBRATED), wants_momentum=True,
    ),
    "fltrust": _on_clients(
        "aggregate", "aggregators:FLTrust",
        "Weighs each update by its cosine with the server's own, and gives it that one's norm",
        settings=(TRUSTED,),
    ),
    "noise": _on_clients(
        "aggregate", "clipping:Noise",
        "Clips each update, averages, and adds Gaussian noise, with no privacy accounting",
        settings=(
            RADIUS,
            *CALIBRATED,
            Key(
                "noise_multiplier", NonNegative | None, None,
                "z: the noise's deviation is z·radius/n. Unset: √(n/weights), which makes it as "
                "long as the sampling noise of n updates at the radius.",
            ),
        ),
    ),
    "nnm": _on_clients(
        "preaggregate", "preaggregators:NearestNeighbourMixing",
        "Replaces each update by the mean of the n − f nearest",
        settings=(TOLERATED,), needs=lambda tolerated: 2 * tolerated + 1, space=HIDING,
        wants_momentum=True,
    ),
    "arc": _on_clients(
        "preaggregate", "preaggregators:AdaptiveClipping",
        "Clips the longest updates to the norm of the next one",
        settings=(TOLERATED,), needs=lambda tolerated: 2 * tolerated + 1,
    ),
    "bucketing": _on_clients(
        "preaggregate", "preaggregators:Bucketing",
        "Shuffles the updates and averages them in groups",
        settings=(Key("bucket", Count, 2, "Updates in a group."),),
        leaves=lambda updates, config: math.ceil(updates / config.bucket),
    ),
    "validate": DefenceEntry(
        summary="Rolls a step back if the loss on trusted examples jumps",
        code="acceptance:Validate",
        applies=BOTH,
        role="accept",
        settings=(*CALIBRATED, TRUSTED),
    ),
    "anchor": DefenceEntry(
        summary="Rolls a step back if it falls behind the best model so far on trusted examples",
        code="acceptance:Anchor",
        applies=BOTH,
        role="accept",
        settings=(*CALIBRATED, TRUSTED),
    ),
    "guard": DefenceEntry(
        summary="Serves a model only once it has proved floors under its accuracy and its slices",
        code="guard.link:GuardLink",
        applies=BOTH,
        role="accept",
        settings=(
            Key(
                "allowance", Annotated[Number, Field(ge=0.01, le=100)] | None, None,
                "How many points a floor may lie under the best score of any accepted model. "
                "Unset: `search.harm`.",
            ),
            Key(
                "risk", Annotated[Number, Field(gt=0, lt=1)], 0.05,
                "δ: the chance that any floor of a run is wrong.",
            ),
            Key(
                "examples", Several | None, None,
                "Streamed examples that the guard keeps to itself. Unset: what 1,000 checks and "
                "the rarest slice need, and at most two thirds of them.",
            ),
            Key("every", Annotated[Count, Field(ge=1)], 25, "The rounds between two checks."),
            Key(
                "metric", Literal["accuracy", "balanced"] | None, None,
                "What it certifies. Unset: `balanced` if you set `monitor.metric` to that, and "
                "otherwise `accuracy`, as `accum.Guard` does.", labelled=False,
            ),
        ),
    ),
    "kd": _detector(
        "detectors:KernelDensity", "Drops images whose features have a low kernel density",
        Key(
            "sigma", Positive | None, None,
            "σ in the kernel exp(−σ·d²). Unset: fitted to the reference features. The paper's is "
            "0.01, for ResNet-18.",
        ),
    ),
    "lid": _detector(
        "detectors:IntrinsicDimension", "Drops images of a high local intrinsic dimension",
        Key(
            "neighbours", Several | None, None,
            "K. Unset: 6% of the reference features, as the paper's 600 of 10,000.",
        ),
    ),
    "gda": _detector(
        "detectors:SharedGaussian", "Drops images far from their class, under one covariance"
    ),
    "gmm": _detector(
        "detectors:ClassGaussians", "Drops images far from their class, under its own covariance"
    ),
    "discrepancy": DefenceEntry(
        summary="Skips a batch with a high Memorization Discrepancy (Zhu et al., ICML 2023)",
        code="detectors:Discrepancy",
        applies=ONLINE,
        role="screen",
        settings=DISCREPANCY,
    ),
    "dsc": DefenceEntry(
        summary="Moves such a batch down the loss instead of skipping it",
        code="detectors:SampleCorrection",
        applies=ONLINE,
        role="screen",
        settings=(
            *DISCREPANCY,
            Key("correction_steps", Count, 10, "The most signed steps on a batch."),
            Key("correction_rate", Positive, 0.02, "The size of a step."),
            Key("correction_radius", Positive, 0.2, "How far a pixel may move."),
        ),
    ),
}  # fmt: skip
