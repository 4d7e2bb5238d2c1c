"""One attack from its config to its outcome: what a trial and ``accum run`` both do."""

from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any

from accum.attacks.view import Sent, View
from accum.config.schema import DECIDED, RATE, Config
from accum.contents import Contents
from accum.data.dataset import Batch, Dataset
from accum.errors import InputError
from accum.models.allocator import keep_freed_memory
from accum.models.burn_in import BurnIn, burn_in_here
from accum.models.devices import device_for, repeatable
from accum.models.modes import threads
from accum.models.user.preflight import noted, preflight
from accum.outcome import Outcome
from accum.progress import Progress
from accum.simulation.baselines import (
    DetectionRecorder,
    Trace,
    aftermath,
    measure_baselines,
    survey,
    twin,
)
from accum.simulation.experiment import Experiment, check_fit
from accum.simulation.export import check_destination, export
from accum.simulation.guarantee import guarantee
from accum.simulation.loop import Probing, Simulation
from accum.simulation.preparation import Given, Preparation
from accum.simulation.slices import measure_slices
from accum.simulation.soundness import check_burn_in, with_stable_rate


def check_floor(config: Config, accuracy_clean: float, contents: Contents | None = None) -> None:
    check_burn_in(config, contents, accuracy_clean)
    if (floor := config.search.floor(accuracy_clean)) > accuracy_clean:
        raise InputError(
            f"search.min_accuracy is {floor:g}, but accuracy_clean after burn-in is only "
            f"{accuracy_clean:g}, so nothing can be feasible; lower it, use "
            "search.max_accuracy_loss, or raise burn_in.epochs"
        )


def simulate(
    config: Config,
    data: Dataset,
    start: BurnIn,
    probing: Probing,
    save: Path | None = None,
    on_round: Callable[[int], None] = lambda step: None,
    kept: dict[Hashable, Any] | None = None,
) -> Outcome:
    """``kept`` is what earlier calls on the same data and model have left for this one."""
    device = device_for(config)
    keep_freed_memory()
    with threads(config.resources.cpus), repeatable(device, config.resources.tf32):
        experiment = Experiment(config, data, start, device, kept)
        run = Simulation(experiment, probing)
        recorder = DetectionRecorder(run)
        trace = Trace(run) if probing.trace else None
        latest: list[tuple[Batch, Sent]] = []

        def watch(view: View, sent: Sent) -> None:
            latest[:] = [(view.batch, sent)]
            if probing.baselines:
                recorder(view, sent)
            if trace is not None:
                trace.note(run.step, run.victim.served)
            on_round(run.step + 1)

        outcome = run.run(watch)
        if trace is not None:
            trace.note(run.step, run.victim.served)
        outcome.guard = guarantee(run)
        if probing.baselines:
            outcome.baselines, outcome.detection = measure_baselines(run), recorder.result()
        outcome.drop_between_readings, outcome.drop_lasting, alarm_at = aftermath(run, trace)
        outcome.trace = [*(trace or ())]
        # Such a fall breaks a seed, unless the twin falls alike.
        search = config.search
        fell = search.counts_falls and (outcome.drop_between_readings or 0) >= search.harm
        # An alarm on a fresh seed speaks for the defence only if clean training raises none.
        caught = search.counts_falls and probing.held_out and outcome.caught_at
        if probing.twin or search.counts_falls:
            models = experiment.learner(0.0).model, run.victim.served, run.fired
            outcome.slices = measure_slices(*models, run.reported, data)
        # So does the loss of a slice, if the twin keeps it.
        halved = any(2 * part.left < (part.clean or 0) for part in outcome.slices.values())
        only_that = halved and outcome.last.feasible and (outcome.last.drop or 0) < search.harm
        if probing.twin or fell or caught or only_that:
            until = alarm_at if fell and alarm_at else 0
            outcome.twin = experiment.memo.once(
                ("twin", run.step, until, probing.held_out),
                partial(twin, experiment, run.step, run.monitor.images, run.reported, until),
            )
        if (
            fell
            and run.firing
            and probing.allowed is None
            and run.step
            and not outcome.best("drop")
        ):
            # Only a trial with a feasible point can win, and this one may have to.
            outcome.points.insert(0, Simulation(experiment, probing).probe())
        if config.probes.survey:
            outcome.survey = survey(experiment)
        if save:
            export(run, next(iter(latest), None), save)
    return outcome


def run_here(
    config: Config, save: Path | None, progress: Progress, given: Given | None = None
) -> tuple[Config, Outcome]:
    """The whole pipeline in this process. The config comes back as it ran."""
    if save:
        check_destination(save)
    device, given = device_for(config), given or Given()
    alone = config.updated({"search.space": {}, "search.cases": {}})
    prepared = Preparation(alone, given, progress, whole=save is not None)
    config = config.updated({key: prepared.config.get(key) for key in DECIDED})
    check_fit(config, data := prepared.data)
    with threads(config.resources.cpus):
        for notice in (notices := [*prepared.notices, *preflight(config, data)]):
            progress.notice(notice)
        if config.model.factory:
            progress.update("model", 2, 2)
        start = burn_in_here(config, data, device, partial(progress.update, "burn-in"))
    check_floor(config, start.accuracy, contents := prepared.contents(config))
    if RATE in given.unset:
        config, lowered = with_stable_rate(config, data, progress)
        notices += lowered
    rounds = config.attack.steps + config.attack.wait
    outcome = simulate(
        config, data, start, Probing((), baselines=config.search.baselines, twin=True), save,
        lambda step: progress.update("rounds", step, rounds),
    )  # fmt: skip
    outcome.contents = noted(contents, notices)
    return config, outcome
