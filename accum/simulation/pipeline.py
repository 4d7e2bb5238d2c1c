"""One attack from its config to its outcome: what a trial and ``accum run`` both do."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from accum.attacks.view import Sent, View
from accum.config.schema import Config
from accum.data.contents import contents_of
from accum.data.images import Batch, Dataset
from accum.data.loading import load_dataset
from accum.errors import InputError
from accum.models.burn_in import BurnIn
from accum.models.cache import burn_in_here
from accum.models.modes import threads
from accum.models.preflight import preflight
from accum.outcome import Outcome
from accum.progress import Progress
from accum.simulation.baselines import measure_baselines
from accum.simulation.clean_runs import twin
from accum.simulation.detection import DetectionRecorder
from accum.simulation.experiment import Experiment, check_fit
from accum.simulation.export import check_destination, export
from accum.simulation.loop import Probing, Simulation


def device_for(config: Config) -> torch.device:
    """Ray shows a trial only its own GPU, so that one is always the first."""
    if not (config.resources.gpus and torch.cuda.is_available()):
        return torch.device("cpu")
    torch.backends.cudnn.deterministic, torch.backends.cudnn.benchmark = True, False
    return torch.device("cuda", 0)


def check_floor(config: Config, accuracy_clean: float) -> None:
    if (floor := config.search.floor(accuracy_clean)) > accuracy_clean:
        raise InputError(
            f"search.min_accuracy is {floor:g}, but accuracy_clean after burn-in is only "
            f"{accuracy_clean:g}, so nothing can be feasible; lower the floor, use "
            "search.max_accuracy_loss, or raise burn_in.epochs"
        )


def simulate(
    config: Config,
    data: Dataset,
    start: BurnIn,
    probing: Probing,
    save: Path | None = None,
    on_round: Callable[[int], None] = lambda step: None,
) -> Outcome:
    with threads(config.resources.cpus):
        experiment = Experiment(config, data, start, device_for(config))
        run = Simulation(experiment, probing)
        recorder = DetectionRecorder(run)
        latest: list[tuple[Batch, Sent]] = []

        def watch(view: View, sent: Sent) -> None:
            latest[:] = [(view.batch, sent)]
            if probing.baselines:
                recorder(view, sent)
            on_round(run.step + 1)

        outcome = run.run(watch)
        if probing.baselines:
            outcome.baselines, outcome.detection = measure_baselines(run), recorder.result()
        if probing.twin:
            outcome.twin = twin(experiment, run.step, run.monitor.images, run.reported)
        if save:
            export(run, next(iter(latest), None), save)
    return outcome


def run_here(config: Config, save: Path | None, progress: Progress) -> Outcome:
    """The whole pipeline in this process."""
    if save:
        check_destination(save)
    if config.resources.gpus and not torch.cuda.is_available():
        raise InputError(
            "resources.gpus is above 0, but there is no GPU; add --set resources.gpus=0"
        )
    data = load_dataset(config.data)
    check_fit(config, data)
    with threads(config.resources.cpus):
        for notice in preflight(config, data):
            progress.notice(notice)
        start = burn_in_here(config, data, device_for(config), partial(progress.update, "burn-in"))
    check_floor(config, start.accuracy)
    rounds = config.attack.steps + config.attack.wait
    outcome = simulate(
        config, data, start, Probing((), baselines=config.search.baselines, twin=True), save,
        lambda step: progress.update("rounds", step, rounds),
    )  # fmt: skip
    outcome.contents = contents_of(config, data)
    return outcome
