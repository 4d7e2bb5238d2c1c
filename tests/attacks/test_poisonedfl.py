"""PoisonedFL against the paper's formulas."""

import numpy as np
import pytest

from accum.attacks.poisonedfl import PoisonedFL
from accum.simulation.loop import Probing, Simulation
from tests.support import experiment_of, tiny


def rounds(data, count, **overrides):
    """The run, and for each round what was sent and the aggregate that came of it."""
    config = tiny(attack__strategy="poisonedfl", **overrides)
    run, seen = Simulation(experiment_of(config, data), Probing()), []

    def watch(view, sent):
        seen.append((sent, view.aggregate(view.own() if sent is None else sent)))

    for _ in range(count):
        run.advance(watch)
    return run, seen


def test_it_sends_the_papers_update_whatever_the_momentum(data):
    _, seen = rounds(data, 3, defence__name="median")
    assert seen[0][0] is None
    (earlier, last), sent = (part.numpy() for part in seen[1]), seen[2][0].numpy()
    length = np.linalg.norm(last)
    sizes = np.abs(last - earlier * length / np.linalg.norm(earlier))
    np.testing.assert_allclose(np.abs(sent), 8 * length * sizes / np.linalg.norm(sizes), atol=1e-4)
    assert (sent * earlier >= 0).all() and 0.4 < (sent > 0).sum() / (sent != 0).sum() < 0.6


@pytest.mark.parametrize(("defence", "factor"), [("trimmed-mean", 100), ("multi-krum", 70)])
def test_it_lowers_its_size_only_if_the_weights_do_not_follow(defence, factor, data, monkeypatch):
    monkeypatch.setattr(PoisonedFL, "test_every", 6)
    run, _ = rounds(data, 7, defence__name=defence, attack__strength=100)
    assert run.attack._factor == pytest.approx(factor)


def test_it_stalls_only_where_its_updates_are_dropped(data):
    settings = {"attack__strength": 100, "attack__patience": 6}
    dropped, _ = rounds(data, 8, defence__name="multi-krum", **settings)
    assert dropped.attack.goal_progress.stalled
    taken, _ = rounds(data, 8, defence__name="centered-clipping", **settings)
    assert taken.attack.goal_progress.advancing
