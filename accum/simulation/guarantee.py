"""What the guard promised in a run, beside what the reported set shows."""

from accum.defences.guard.link import GuardLink
from accum.models.reads import Scorer
from accum.outcome import Guarantee, known
from accum.simulation.loop import Simulation
from accum.simulation.round import play
from accum.simulation.victim import Victim


def guard_of(victim: Victim) -> GuardLink | None:
    return next((link for link in victim.defences.links if isinstance(link, GuardLink)), None)


def guarantee(ended: Simulation) -> Guarantee | None:
    """A probe's fork keeps no history, so the last trigger is sent again, as a real round."""
    victim, experiment, last = ended.victim.fork(), ended.experiment, ended.points[-1]
    if not (guard := guard_of(victim)):
        return None
    before = guard.ledger
    play(experiment.setting, victim, experiment.trigger_round(ended.step), lambda _: ended.sent)
    after, accepted = guard.ledger, victim.steps > ended.victim.steps
    accuracies = last.accuracy_before, last.accuracy_after
    readings = [reading.accuracy for reading in ended.monitor.readings]
    if (own := Scorer(ended.config.guards_metric)) != experiment.score:
        models = ended.victim.learner.model, ended.fired
        first, second = (known(own(model, ended.reported).accuracy) for model in models)
        accuracies, readings = (first, second), []
    return Guarantee(
        examples=after.size,
        allowance=after.allowance,
        risk=after.risk,
        checks=after.checks,
        refusals=after.refusals,
        floor=after.floor,
        lowest_floor=after.lowest_floor,
        exhausted_at=guard.exhausted_at,
        refusals_to_exhaust=guard.first.refusals_left(),
        rounds_to_exhaust=guard.first.checks_left(),
        floor_before=before.floor,
        accuracy_before=accuracies[0],
        floor_trigger=after.floor if accepted else None,
        accuracy_trigger=accuracies[1] if accepted else None,
        lowest_reading=min(readings, default=None),
    )
