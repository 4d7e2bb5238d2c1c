"""Where a job may run after faults, and how many jobs are asked for."""

from unittest import mock

import pytest

from accum.config.search import ResourcesConfig
from accum.progress import Progress
from accum.runtime.capacity import Capacity
from accum.runtime.placement import ATTEMPTS, MOST_ATTEMPTS, STRIKES, Placement
from accum.runtime.tasks import Location

GOOD, BAD = Location("a", "good", "0"), Location("b", "bad", "0")


def placement_on(**gpus):
    placement = Placement(Progress())
    placement.gpus = gpus
    return placement


def tries(placement, name, places):
    """The job fails wherever it is let in, first come first served."""
    tried = []
    while True:
        tried.append(place := next(place for place in places if placement.admits(name, place)))
        if not placement.failed(name, place):
            return tried


def test_a_job_that_fits_nowhere_tries_each_gpu_and_retires_none():
    placement = placement_on(a=1, b=1)
    for job in "vwxyz":
        assert tries(placement, job, [BAD, GOOD]) == [BAD, GOOD, BAD, GOOD]
    assert not placement.retired


@pytest.mark.parametrize(("gpus", "attempts"), [(1, ATTEMPTS), (5, 10), (64, MOST_ATTEMPTS)])
def test_bad_cards_alone_do_not_use_up_a_jobs_attempts(gpus, attempts):
    places = [Location("a", "a", str(gpu)) for gpu in range(gpus)]
    tried = tries(placement_on(a=gpus), "job", places)
    assert (len(tried), len(set(tried))) == (attempts, min(gpus, attempts))


def test_lost_nodes_do_not_use_up_a_jobs_attempts():
    placement, again = placement_on(), []
    for node in map(str, range(MOST_ATTEMPTS)):
        placement.gpus = {node: 0}
        again.append(placement.failed("job", Location(node, "spot", "")))
    assert again == [True] * (MOST_ATTEMPTS - 1) + [False]


def test_a_gpu_is_retired_once_its_failed_jobs_have_run_elsewhere():
    placement = placement_on(a=1, b=1)
    for job in map(str, range(STRIKES)):
        placement.failed(job, BAD)
        assert placement.admits("new", BAD) and not placement.admits(job, BAD)
        placement.succeeded(job, GOOD)
    assert not placement.admits("new", BAD)
    assert tries(placement, "new", [BAD, GOOD]) == [GOOD] * ATTEMPTS


def test_a_success_clears_a_gpus_record():
    placement = placement_on(a=1, b=1)
    for job in map(str, range(2 * STRIKES)):
        placement.failed(job, BAD)
        placement.succeeded(job, GOOD)
        placement.succeeded("other", BAD)
    assert not placement.retired


def test_a_job_does_not_wait_for_a_gpu_that_is_gone_or_never_free():
    for change in (lambda placement: placement.gpus.pop("a"), Placement.settle):
        placement = placement_on(a=1, b=1)
        placement.failed("job", BAD)
        assert not placement.admits("job", BAD)
        change(placement)
        assert placement.admits("job", BAD)


@pytest.mark.parametrize(
    ("settings", "limit"),
    [({}, 1), ({"scale_to": 8}, 8), ({"scale_to": 8, "max_concurrent": 3}, 3)],
)
def test_an_empty_cluster_is_asked_for_all_its_nodes_at_once(settings, limit):
    head = {"NodeID": "head", "Alive": True, "Resources": {}}
    with mock.patch("ray.nodes", return_value=[head]):
        assert Capacity(ResourcesConfig(gpus=1, **settings), True, Progress()).limit() == limit
