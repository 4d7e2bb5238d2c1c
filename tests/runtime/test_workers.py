"""What a sweep takes from a cluster, and what it gives back."""

from unittest import mock

import pytest
import ray
from ray.autoscaler.v2.sdk import get_cluster_status

import accum
from accum.config.loading import load_config
from accum.config.schema import RATE
from accum.config.search import ResourcesConfig
from accum.models import devices
from accum.models.burn_in import CacheEntry, burn_in_here, payload_of
from accum.runtime.capacity import Capacity
from accum.runtime.inputs import VictimFiles
from accum.runtime.placement import Placement
from accum.runtime.tasks import Parcel, Task
from accum.runtime.tuning import ScheduleSearcher, run_on_tune
from accum.simulation.preparation import Given
from accum.store.records import Job, Result, Usage
from benchmarks.scale import store_bytes
from tests.support import CPU, QUICK, TINY, stored, tiny, wait_for

DATA = 1800 * (28 * 28 + 8)  # bytes
WIDE = 40  # jobs
pytestmark = [pytest.mark.usefixtures("own_ray"), pytest.mark.slow]


class ShortJobs:
    """Jobs of no rounds. All but the last few wait for the one before. So Tune asks for an actor
    while the cluster has room, and a moment later hands out the freed one instead."""

    def __init__(self, count, data):
        # Honest rounds still follow the trigger, so the victim is as small as can be.
        self.config = tiny(
            attack__steps=0, attack__strategy="none", model__name="mlp", model__width=2,
            federation__sampled=2, federation__malicious=1, federation__examples=2,
        )  # fmt: skip
        self.placement, self.count = Placement(accum.Progress()), count
        self.shared = ray.put((data, ()))
        self.start = ray.put(burn_in_here(self.config, data, CPU).to_bytes())
        self.waiting, self.out, self.done, self.gpus = list(range(count)), set(), [], []

    @property
    def exhausted(self):
        return len(self.done) == self.count

    def next(self, idle):
        if not self.waiting or (self.out and self.waiting[0] < self.count - WIDE):
            return None
        self.out.add(number := self.waiting.pop(0))
        job = Job(kind="clients", trial=number, seed=0, params={})
        return Task(self.config, job, self.shared, Parcel(self.start))

    def receive(self, task, report, place):
        assert isinstance(report, Result), report
        self.out.remove(task.job.trial)
        self.done.append(task.job.trial)
        self.gpus.append(place.gpu)

    def ended(self, task, place):
        assert task.job.trial in self.done

    def put_back(self, task):
        self.out.remove(task.job.trial)
        self.waiting.insert(0, task.job.trial)


def run(work, scratch, progress=None, tick=lambda: None, **resources):
    capacity = Capacity(ResourcesConfig(**resources), True, progress or accum.Progress())
    run_on_tune(ScheduleSearcher(work, capacity, usage := Usage(), tick, tidy=True), scratch)
    return usage


def taken():
    free = ray.available_resources()
    return {name: ray.cluster_resources()[name] - free.get(name, 0) for name in ("CPU", "GPU")}


def wait_until_free():
    wait_for(lambda: taken() == {"CPU": 0, "GPU": 0}, seconds=30)


def holding(cpus):
    """Somebody else's actor."""

    @ray.remote(num_cpus=cpus)
    class Stranger:
        pass

    ray.get((stranger := Stranger.remote()).__ray_ready__.remote())
    return stranger


def test_500_short_jobs_leave_every_resource_free(data, tmp_path):
    groups = len(ray.util.placement_group_table())
    usage = run(work := ShortJobs(500, data), tmp_path, gpus=0.5)
    assert sorted(work.done) == list(range(500)) and 0 < usage.used < usage.offered
    wait_until_free()
    assert len(ray.util.placement_group_table()) == groups


def test_jobs_that_wait_for_what_others_hold_get_a_notice_and_show_an_autoscaler_their_demand(
    own_ray, data, tmp_path
):
    wait_until_free()
    stranger = holding(3)
    progress = mock.Mock(accum.Progress)

    def leave_once_both_are_seen():
        demands = get_cluster_status(own_ray.address).resource_demands.ray_task_actor_demand
        waiting = sum(
            b.count for d in demands for b in d.bundles_by_count if b.bundle == {"CPU": 4}
        )
        if progress.notice.called and waiting == 2:  # the one that should fit, and one more
            ray.kill(stranger)

    work = ShortJobs(2, data)
    run(work, tmp_path, progress, leave_once_both_are_seen, cpus=4, patience=1)
    notice = progress.notice.call_args_list[0].args[0]
    assert "0 running where the cluster should hold 1" in notice
    assert "3 of 4 CPUs and 0 of 2 GPUs" in notice and sorted(work.done) == [0, 1]
    wait_until_free()


@pytest.mark.parametrize(
    ("resources", "others"),
    [({"gpus": 0.5}, 1), ({"gpus": 0.25, "cpus": 2}, 0)],
    ids=["few jobs", "few CPUs"],
)
def test_two_jobs_that_fit_on_one_gpu_get_one_each(resources, others, data, tmp_path):
    """With few jobs, Ray puts two workers on the first GPU. The third takes the last free CPU, so
    Ray reports no room while that worker is still starting."""
    wait_until_free()
    stranger = holding(others)
    meeting = {"factory": "tests.devices.faulty:MeetsAnother", "options": {"notes": str(tmp_path)}}
    work = ShortJobs(2, data)
    work.config = work.config.updated({"defence": meeting})
    run(work, tmp_path, **resources)
    ray.kill(stranger)
    assert sorted(work.gpus) == ["0", "1"]


def test_the_driver_lets_go_of_each_seeds_model_and_trains_a_lost_one_again(tmp_path, monkeypatch):
    monkeypatch.setenv("ACCUM_CACHE", str(cache := tmp_path / "cache"))
    held, lost, before = [], [], store_bytes()

    class Watcher(accum.Progress):
        def update(self, stage, done, total, note=""):
            if stage in ("burn-in", "confirmation"):
                held.append(store_bytes())

    def lose_one(path, read=payload_of):
        if path.is_relative_to(cache) and not lost:
            lost.append(path.unlink())
        return read(path)

    monkeypatch.setattr("accum.runtime.burn_ins.payload_of", lose_one)
    settings = {"search.confirm": 10, "search.min_accuracy": 0, "resources.max_concurrent": 1}
    settings |= {"burn_in.epochs": 10, "model.name": "mlp", "search.space": {"attack.steps": [1]}}
    summary = accum.sweep(QUICK, settings, out=tmp_path / "out", trials=1, progress=Watcher())
    assert len(summary["confirmation"]["runs"]) == 10 and lost
    assert 0 < summary["utilisation"] < 1
    assert 0 < max(held) - before < 7 * (tmp_path / "out" / "burn-in.bin").stat().st_size + DATA


def test_a_checkpoint_serves_every_seed(tmp_path, monkeypatch):
    accum.run(QUICK, save=tmp_path / "saved")
    monkeypatch.setenv("ACCUM_CACHE", str(tmp_path / "cache"))
    settings = {"model.checkpoint": str(tmp_path / "saved" / "primed.pt"), "search.confirm": 2}
    settings |= {"search.min_accuracy": 0, "resources.max_concurrent": 1}
    summary = accum.sweep(QUICK, settings, out=tmp_path / "out", trials=1)
    assert len(list((tmp_path / "cache" / "burn-in").glob("*.bin"))) == 1
    for run in summary["confirmation"]["runs"]:
        alone = accum.run(tmp_path / "out" / "best.yaml", {"seed": run["seed"]})
        (result,) = (
            r for r in stored(tmp_path / "out", "confirmation") if r["job"]["seed"] == run["seed"]
        )
        assert alone["accuracy_before"] == result["outcome"]["readings"][-1]["accuracy"]


def test_a_driver_leaves_the_frozen_start_and_the_sound_rate_to_a_worker(monkeypatch):
    settings = {"model.factory": "tests.models.zoo:frozen_start", "burn_in.lr": 0.05}
    on_gpu = settings | {"resources.gpus": 0.5, "resources.cpu_fallback": True}
    given, notices = Given(unset=frozenset([RATE])), accum.Progress()
    with monkeypatch.context() as patch:
        patch.setattr(devices, "device_for", mock.Mock(side_effect=AssertionError))
        files = VictimFiles(load_config(TINY, on_gpu), notices, given)
    assert files.data.shape == (6 * 8 * 8,)
    assert CacheEntry(files.config, files.data).finished()  # so no worker trains it again
    here = VictimFiles(load_config(TINY, settings), notices, given)
    assert files.config.victim.lr == here.config.victim.lr
    wait_for(lambda: taken() == {"CPU": 0, "GPU": 0})
    with pytest.raises(accum.InputError, match="no node has that"):
        too_many = {"resources.cpus": 9, "resources.patience": 0.001}
        VictimFiles(load_config(TINY, on_gpu | too_many), notices, given)
