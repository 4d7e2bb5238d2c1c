"""What the guard promised in a run, beside what the reported set shows."""

from accum.defences.guard.gate import Gate
from accum.models.reads import Scorer
from accum.outcome import Guarantee, SliceFloor, known
from accum.simulation.loop import Simulation
from accum.simulation.round import play


def guarantee(ended: Simulation) -> Guarantee | None:
    """A probe's fork keeps no history, so the last trigger is sent again, as a real round."""
    victim, experiment, last = ended.victim.fork(), ended.experiment, ended.points[-1]
    if not (earlier := ended.victim.guard):
        return None
    play(experiment.setting, victim, experiment.trigger_round(ended.step), lambda _: ended.sent)
    guard = victim.guard
    assert guard
    before, after = earlier.gate.ledger, guard.gate.ledger
    accepted, every = not after.in_a_row, guard.config.every
    accuracies = last.accuracy_before, last.accuracy_after
    readings = [reading.accuracy for reading in ended.monitor.readings]
    if (own := Scorer(ended.config.guards_metric)) != experiment.score:
        models = ended.victim.served, ended.fired
        first, second = (known(own(model, ended.reported).accuracy) for model in models)
        accuracies, readings = (first, second), []
    slices = _nearest_their_floors(ended, [earlier.gate, *[guard.gate] * accepted])
    checks = guard.first.checks_left()
    return Guarantee(
        examples=after.tally[after.whole].size,
        allowance=after.allowance,
        risk=after.risk,
        checks=after.checks,
        refusals=after.refusals,
        floor=after.floor,
        lowest_floor=after.lowest_floor,
        least_floor=max(0, min(guard.first.floor, guard.first.least_floors[after.whole])),
        exhausted_at=guard.exhausted_at,
        refusals_to_exhaust=guard.first.refusals_left(),
        rounds_to_exhaust=checks and checks * every,
        floor_before=before.floor,
        accuracy_before=accuracies[0],
        floor_trigger=after.floor if accepted else None,
        accuracy_trigger=accuracies[1] if accepted else None,
        lowest_reading=min(readings, default=None),
        every=every,
        slices=slices,
        lowest_slices={name: guard.lowest.get(name, 0) for name in slices},
        worst_case_slices={n: v for n, v in guard.first.lowest_floors(True).items() if n in slices},
    )


def _nearest_their_floors(ended: Simulation, gates: list[Gate]) -> dict[str, SliceFloor]:
    assert ended.victim.guard
    data, found = ended.experiment.data, dict[str, SliceFloor]()
    scoring = ended.victim.guard.scoring.on(
        data.held_out if ended.probing.held_out else data.monitor, ended.reported
    )
    for gate in gates:
        for name, count in [*(scoring(gate.served) or {}).items()][1:]:
            part = SliceFloor(
                floor=gate.ledger.floors.get(name, 0), score=count.score, examples=count.size
            )
            other = found.get(name, part)
            if count.size and part.score - part.floor <= other.score - other.floor:
                found[name] = part
    return found
