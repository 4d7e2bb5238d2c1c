"""A guard's history as plain values, and the whole guard as one file, which holds no pickle."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import safetensors.torch
import torch
from pydantic import TypeAdapter, ValidationError
from torch import Tensor, nn

from accum.data.dataset import Examples
from accum.data.kinds import InputKind, Part
from accum.defences.guard import bounds
from accum.defences.guard.examples import Form, GuardExamples, Repeats
from accum.defences.guard.gate import tensors
from accum.defences.guard.ledger import Ledger, Tally
from accum.errors import InputError
from accum.files import PARTIAL, replacing

VERSION = 2
KEY, REPEATS = "accum.Guard", "repeats/"
MODELS = "model/", "earlier/", "first/"
PARTS = "inputs", "labels", "groups"
LEFT_BY_VERSION_1 = 0.35  # of the risk; its α summed to under 0.65 δ over all histories
DAMAGED = "the guard's state is damaged: its figures contradict each other"
Record = TypeVar("Record")


def state_of(ledger: Ledger, examples: GuardExamples) -> dict[str, Any]:
    identity = {"version": VERSION, "digest": examples.digest, "balanced": examples.form.balanced}
    return identity | json.loads(json.dumps(asdict(ledger)))


def check_same(state: object, own: Mapping[str, Any]) -> None:
    """Whether a state is of the same settings and examples as the guard's own."""
    if not isinstance(state, Mapping) or state.get("version") not in (1, VERSION):
        raise InputError(f"this is not a guard's state of version 1 or {VERSION}")
    is_first = state["version"] == 1
    for key in ("balanced", "allowance", "risk", *(() if is_first else ("at_least", "limit"))):
        if state.get(key) != own[key]:
            name = "window" if key == "limit" else key
            raise InputError(
                f"the state was saved with {name}={state.get(key)}, but this guard has "
                f"{name}={own[key]}; other settings need a new guard on fresh examples"
            )
    if state.get("examples" if is_first else "digest") != own["digest"]:
        raise InputError(
            "the state was saved for other examples, or for another order of them; give the same "
            "ones, load the state, and then `add` fresh ones"
        )


def ledger_in(state: Mapping[str, Any]) -> Ledger:
    saved = _validated(Ledger, state)
    counts: list[tuple[float, float]] = [
        (saved.refusals, saved.checks - 1),
        (saved.in_a_row, saved.refusals),
    ]
    counts += [*saved.tally.values(), (saved.unspent, 1), (1, saved.scored[1])]
    for lot in saved.lots:
        refused = saved.refusals - lot.refusals
        counts += [(refused, saved.checks - lot.checks), (lot.start, saved.examples - 1)]
    named = {*saved.marks, *saved.at_least} <= saved.tally.keys() == saved.floors.keys()
    if not (
        saved.lots
        and saved.tally
        and named
        and saved.best.keys() == saved.tally.keys()
        and all(0 <= part <= whole for part, whole in counts)
        and 0 <= saved.lowest_floor <= saved.floor <= saved.best[saved.whole]
    ):
        raise InputError(DAMAGED)
    return saved


@dataclass
class Version1:
    """It had a single set of examples, and a floor under the whole alone."""

    size: int
    risk: float
    checks: int
    refusals: int
    best: int
    floor: float
    lowest_floor: float

    def ended_on(self, hits: int) -> int | None:
        """How many refusals have followed the last accepted model, if that had these hits."""
        for since in range(self.refusals + 1):
            level = bounds.log_alpha(self.risk, self.checks - since - 1, self.refusals - since)
            floor = 100 * bounds.lower_bound(hits, self.size, level)
            if math.isclose(floor, self.floor, rel_tol=1e-9):
                return since
        return None


def migrated(state: Mapping[str, Any], own: Ledger, tally: Tally) -> tuple[Ledger, bool]:
    """The history of version 1 for the guard of ``own``, whose model has this tally, and whether
    that is the model which the history last accepted. Its slices get their first floors."""
    saved, whole = _validated(Version1, state), own.whole
    possible = 0 <= saved.refusals < saved.checks and 0 <= saved.best <= saved.size > 0
    if not (possible and 0 <= saved.lowest_floor <= saved.floor <= 100 * saved.best / saved.size):
        raise InputError(DAMAGED)
    counts: dict[str, Any] = {"checks": saved.checks, "refusals": saved.refusals}
    ledger = replace(own, unspent=LEFT_BY_VERSION_1, marks={}, best_sum=0.0, **counts)
    if saved.size != tally[whole].size:  # it counted copies, so only its answers still stand
        return replace(ledger, lowest_floor=0.0), False
    best = own.best | {whole: 100 * saved.best / saved.size}
    if (since := saved.ended_on(tally[whole].hits)) is None:
        return replace(ledger, best=best, lowest_floor=saved.lowest_floor), False
    then = replace(
        ledger, checks=saved.checks - since - 1, refusals=saved.refusals - since, best={}
    )
    ledger = then.accepting(tally)
    floors = ledger.floors | {whole: saved.floor}
    return replace(
        ledger, best=best, floors=floors, lowest_floor=saved.lowest_floor, **counts
    ), True


def _validated(kind: type[Record], state: Mapping[str, Any]) -> Record:
    try:
        return TypeAdapter(kind).validate_python(dict(state))
    except ValidationError as error:
        raise InputError(f"the guard's state has no usable {error.errors()[0]['loc'][0]}") from None


class Saved(NamedTuple):
    ledger: Ledger
    examples: GuardExamples
    weights: dict[str, Tensor]
    earlier: dict[str, Tensor]
    first: dict[str, Tensor]
    settings: dict[str, int | None]


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    names = [
        *model.named_parameters(remove_duplicate=False),
        *model.named_buffers(remove_duplicate=False),
    ]
    if others := model.state_dict().keys() - dict(names).keys():
        raise InputError(
            f"the model keeps {min(others)} outside its parameters and buffers, so the guard "
            "cannot store it; use state_dict, and store the model and the examples yourself"
        )
    return tensors(model)


def check_fit(model: nn.Module, saved: dict[str, Tensor]) -> None:
    here, there = (
        {name: f"{tuple(tensor.shape)} of {tensor.dtype}" for name, tensor in each.items()}
        for each in (tensors(model), saved)
    )
    if odd := min(here.items() ^ there.items(), default=None):
        raise InputError(
            f"the model is not built as the saved one was: {odd[0]} is "
            f"{here.get(odd[0], 'missing')} here, and {there.get(odd[0], 'missing')} in the file"
        )


def write(path: Path, saved: Saved) -> None:
    examples, kind = saved.examples, saved.examples.form.kind
    parts = [(*part[:2], str(part.dtype).removeprefix("torch.")) for part in kind.parts]
    header = {
        "state": state_of(saved.ledger, examples),
        "form": vars(examples.form) | {"kind": [kind.name, parts, kind.paths]},
        "settings": saved.settings,
    }
    repeats = examples.repeats
    arrays = {"seen": examples.seen, "places": repeats.places, "weights": repeats.weights}
    for prefix, each in (("", examples.held), (REPEATS, repeats.examples)):
        arrays |= {prefix + name: getattr(each, name) for name in PARTS}
    content = {name: torch.from_numpy(array) for name, array in arrays.items()}
    for prefix, weights in zip(MODELS, (saved.weights, saved.earlier, saved.first), strict=True):
        content |= {prefix + name: w.detach().to("cpu", copy=True) for name, w in weights.items()}
    content = {name: tensor.contiguous() for name, tensor in content.items()}
    try:
        with replacing(path) as scratch:
            for left in path.parent.iterdir():  # by a kill; it holds the secret examples too
                if left.name.startswith(f".{path.name}.") and left.name.endswith(PARTIAL):
                    left.unlink(missing_ok=True)
            scratch.touch(0o600)
            scratch.write_bytes(safetensors.torch.save(content, {KEY: json.dumps(header)}))
    except OSError as error:
        raise InputError(f"cannot save the guard to {path}: {error.strerror}") from None


def read(path: Path) -> Saved:
    try:
        content = safetensors.torch.load(path.read_bytes())
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()[KEY])
        if (version := header["state"]["version"]) != VERSION:
            raise InputError(f"{path} has a guard of version {version}; upgrade accum")
        ledger, (name, parts, paths) = ledger_in(header["state"]), header["form"]["kind"]
        typed = tuple(Part(key, tuple(shape), getattr(torch, dtype)) for key, shape, dtype in parts)
        form: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) and k != "columns" else v
            for k, v in header["form"].items()
        }
        form["kind"] = InputKind(name, typed, tuple(map(tuple, paths)))
        arrays: list[dict[str, Any]] = [
            {name: content[prefix + name].numpy() for name in PARTS} for prefix in ("", REPEATS)
        ]
        held, again = (Examples(**each) for each in arrays)
        repeats = Repeats(again, content["places"].numpy(), content["weights"].numpy())
        start, seen = ledger.lots[0].start, content["seen"].numpy()
        if {len(content[name]) for name in PARTS} != {ledger.examples - start}:
            raise InputError(DAMAGED)
        digest = header["state"]["digest"]
        examples = GuardExamples(Form(**form), held, repeats, digest, start, seen)
        weights, earlier, first = (
            {name.removeprefix(prefix): w for name, w in content.items() if name.startswith(prefix)}
            for prefix in MODELS
        )
        return Saved(ledger, examples, weights, earlier, first, header["settings"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read the guard in {path}: {error.strerror}") from None
    except (safetensors.SafetensorError, LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is not a whole file of Guard.save") from None
