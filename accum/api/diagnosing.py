"""Whether a machine or a cluster is ready for a sweep."""

import tempfile
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accum.api.recording import logging_to
from accum.api.sweeping import default_folder
from accum.config.loading import ConfigSource, load_config
from accum.config.schema import Config
from accum.diagnosis.checks import Check, in_short
from accum.errors import AccumError, InputError, Interrupted
from accum.progress import Progress, usual_progress
from accum.signals import Signals

if TYPE_CHECKING:
    from accum.runtime.inputs import Inputs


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
    from accum.diagnosis.stores import store_checks
    from accum.runtime.connection import chosen_address
    from accum.runtime.inputs import Inputs

    address = chosen_address(address)
    inputs = None if config is None else Inputs(loaded, progress)
    with Signals() as signals, tempfile.TemporaryDirectory() as logs, logging_to(Path(logs, "log")):
        visit = _Visit(loaded, inputs, progress)
        try:
            checks = [*store_checks(loaded.tracking, folder), *visit.checks(address, signals)]
        except SystemExit as exit:  # Ray's own handler of SIGTERM, while it starts
            raise Interrupted(exit.code if isinstance(exit.code, int) else 15) from None
    return {
        "ok": not any(check.remedy for check in checks),
        "checks": [check._asdict() | {"ok": check.remedy is None} for check in checks],
        "estimate": visit.estimate,
    }


class _Visit:
    def __init__(self, config: Config, inputs: "Inputs | None", progress: Progress) -> None:
        self.config, self.inputs, self.progress = config, inputs, progress
        self.estimate: dict[str, Any] | None = None

    def checks(self, address: str | None, signals: Signals) -> Iterator[Check]:
        from accum.diagnosis.nodes import node_checks
        from accum.runtime.connection import connected

        try:
            with connected(address) as connection:
                signals.install()
                # First, since it makes an autoscaler start a node that can then be checked.
                timing = list(self._timing(not connection.private))
                self.progress.notice("Checking the nodes.")
                yield from node_checks(self.config.resources.gpus > 0, bare=self.inputs is None)
                yield from timing
        except InputError:
            raise
        except AccumError as error:
            remedy = (
                "Run this on a node of the cluster, with the head's address and token and the "
                "same Python and Ray."
            )
            local = "Check that the temporary folder can be written, and reinstall Ray."
            yield Check(
                address or "this machine", "Ray", in_short(error), remedy if address else local
            )

    def _timing(self, can_grow: bool) -> Iterator[Check]:
        from ray.exceptions import RayError

        from accum.diagnosis.estimate import measured
        from accum.models.devices import fault_of, what_to_lower

        if self.inputs is None:
            return
        name, gpus = self.config.name or "the config", self.config.resources.gpus
        self.progress.notice(f"Timing a few rounds of {name}.")
        try:
            self.estimate = found = measured(self.config, self.inputs, can_grow, self.progress)
        except RayError as error:
            remedy = "Mend what else is listed here; `accum run` tries the config alone."
            if fault_of(getattr(error, "cause", None)) == "memory":
                remedy = f"It does not fit: {what_to_lower(self.config, burn_in=False)}."
            yield Check(name, "a few rounds", in_short(error), remedy)
            return
        except InputError as error:
            yield Check(name, "resources", str(error), "Ask for less, or add a node that has it.")
            return
        rounds = f"{found['seconds_per_round']:.2g} s each on {found['device']}"
        yield Check(name, "a few rounds", rounds)
        hours = found["hours"]
        length = (
            f"{hours:,.1f} hours" if hours >= 1 else f"{hours:.2g} hours ({60 * hours:.1f} min)"
        )
        at_once = f"{found['trials']:,} trials, {found['at_once']} at once"
        yield Check(name, "the sweep", f"about {length} for {at_once}")
        if fitting := found["trials_per_gpu"]:
            memory = f"{found['gigabytes_per_trial']:.1f} GB a trial, so {fitting} fit on a GPU"
            too_many = int(1 / gpus + 1e-9) > fitting
            share = f"Raise resources.gpus to {int(1000 / fitting) / 1000:g}." if too_many else None
            yield Check(name, "memory", memory, share)
