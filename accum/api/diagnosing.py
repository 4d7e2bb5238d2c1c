"""Whether a machine or a cluster is ready for a sweep."""

import tempfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from accum.api.recording import logging_to
from accum.api.sweeping import default_folder
from accum.config.loading import ConfigSource, load_config
from accum.diagnosis.checks import Check, in_short
from accum.errors import AccumError, InputError, Interrupted
from accum.progress import Progress, usual_progress
from accum.signals import Signals

ON_A_CLUSTER = (
    "Run this on a node of the cluster, with the head's address and token and the same Python and "
    "Ray."
)
ON_THIS_MACHINE = "Check that the temporary folder can be written, and reinstall Ray."


def doctor(
    config: ConfigSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Check the stores and every node and GPU. With a config, also estimate its sweep.

    Args:
        config: A YAML file, a preset's name, or a dict, of which a few rounds are timed.
        overrides: Dotted keys that replace the config's.
        out: Where the sweep's folder will be. Default: under ``runs``.
        address: A Ray cluster's ``host:port``, or ``auto``. Default: a private Ray.
        progress: Receives the progress and the notices.

    Returns:
        ``ok``, the ``checks`` and the ``estimate``. What is wrong is returned, not raised: ``ok``
        is False, and each such check has a ``remedy``.

    Example:
        >>> found = accum.doctor("demo", address="auto")
        >>> [check["remedy"] for check in found["checks"] if not check["ok"]]
    """
    loaded = load_config({} if config is None else config, overrides)
    progress = progress or usual_progress()
    loaded.tracking.check()
    folder = Path(out or ("runs" if config is None else default_folder(config)))
    from accum.diagnosis.estimate import timing_checks
    from accum.diagnosis.nodes import node_checks
    from accum.diagnosis.stores import store_checks
    from accum.runtime.connection import chosen_address, connected
    from accum.runtime.inputs import inputs_of
    from accum.simulation.preparation import Given

    address = chosen_address(address)
    inputs = None if config is None else inputs_of(loaded, Given(), progress, address)
    timing, estimate = list[Check](), None
    with Signals() as signals, tempfile.TemporaryDirectory() as logs, logging_to(Path(logs, "log")):
        checks = list(store_checks(loaded.tracking, folder))
        try:
            with connected(address) as connection:
                signals.install()
                if inputs:  # first, since it makes an autoscaler start a node that can be checked
                    can_grow = not connection.private
                    timing, estimate = timing_checks(loaded, inputs, can_grow, progress)
                progress.notice("Checking the nodes.")
                checks += node_checks(loaded.resources.gpus > 0, bare=inputs is None)
                checks += timing
        except SystemExit as exit:  # Ray's own handler of SIGTERM, while it starts
            raise Interrupted(exit.code if isinstance(exit.code, int) else 15) from None
        except InputError:
            raise
        except AccumError as error:
            remedy = ON_A_CLUSTER if address else ON_THIS_MACHINE
            checks.append(Check(address or "this machine", "Ray", in_short(error), remedy))
    return {
        "ok": not any(check.remedy for check in checks),
        "checks": [check._asdict() | {"ok": check.remedy is None} for check in checks],
        "estimate": estimate,
    }
