"""What accum needs to know of any strategy: what it wraps, and how to put its state back."""

from collections.abc import Callable
from inspect import ismethod

from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp.strategy import Strategy

from accum.errors import InputError
from accum.models.copying import fork

AnyStrategy = Strategy | OlderStrategy


def checked(strategy: object) -> AnyStrategy:
    if not isinstance(strategy, AnyStrategy):
        raise InputError(
            "expected an instance of a strategy of flwr.serverapp.strategy or "
            f"flwr.server.strategy, not {strategy!r:.80}"
        )
    return strategy


def nested(strategy: AnyStrategy) -> list[AnyStrategy]:
    """The strategy and those inside it, as in Flower's wrappers for privacy."""
    found = [strategy]
    for outer in found:
        found += [v for v in vars(outer).values() if isinstance(v, AnyStrategy) and v not in found]
    return found


def snapshot(strategy: AnyStrategy) -> Callable[[], None]:
    """Returns what undoes all later changes, in the objects that the user still holds.

    A privacy accountant is left out, since a refused round has spent its privacy too.
    """
    strategies = nested(strategy)
    kept = [
        value
        for each in strategies
        for name, value in vars(each).items()
        if name == "accountant" or ismethod(value)
    ]
    copies = [fork(each, [*strategies, *kept]) for each in strategies]

    def restore() -> None:
        for each, earlier in zip(strategies, copies, strict=True):
            vars(each).clear()
            vars(each).update(vars(earlier))

    return restore
