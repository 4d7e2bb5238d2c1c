"""Flower's strategies: audit one as a defence, or put one behind a guard.

Both take a strategy of ``flwr.serverapp.strategy`` or of the older ``flwr.server.strategy``.
"""

import os
from importlib.util import find_spec

if find_spec("flwr") is None:
    raise ImportError("accum.flower needs Flower: pip install 'accum[flower]'", name="flwr")
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"  # Flower reads it at import

from accum.flower.defence import StrategyDefence
from accum.flower.guarding import guarded

__all__ = ["StrategyDefence", "guarded"]
