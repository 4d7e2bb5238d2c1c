"""What accum needs to know of any strategy: that it is one, and what it wraps."""

from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp.strategy import Strategy

from accum.errors import InputError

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
