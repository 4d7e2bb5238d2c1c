"""What an audit takes from a config, and what it refuses before any training."""

import pytest

import accum
from accum.auditing import planning, standard
from accum.auditing.planning import Planner
from accum.config.loading import load_config
from accum.evaluation.breaks import fresh_seeds
from accum.store import identity
from accum.store.folder import SURVEY
from accum.store.records import parts_of
from benchmarks.known_breaks import QUICK
from tests.support import TINY, accum_here, outcome, point


class Notices(accum.Progress, list):
    notice = list.append


def sweep_of(defence, source=TINY, survey=standard.USUAL, fail_above=None, **overrides):
    victim = planning.victim_of(load_config(source, overrides), overrides)
    planner = Planner(victim, [parts_of(defence)[0]], 1, fail_above, accum.Progress())
    return planner.sweep(defence, outcome(point(), survey=survey))


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["demo", "--defences", "clip,medain"], "'medain' is not a defence (did you mean median?)"),
        (["demo", "--defences", "kd"], "does not apply to attack.setting: federated"),
        (["online-demo", "--defences", "none,median"], "does not apply to attack.setting: online"),
        (["demo", "--defences", "median+fltrust"], "both aggregators"),
        (["demo", "--defences", "no_such_module:Guard"], "no_such_module"),
        (["demo", "--defences", " , "], "names no defence"),
        (["demo", "--knowledge", "some"], "--knowledge must be own, full or both"),
        (["demo", "--effort", "0"], "--effort"),
        (["demo", "--fail-above", "nan"], "--fail-above"),
        (["missing.csv"], "missing.csv"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(arguments, said, tmp_path):
    done = accum_here("audit", *arguments, "--out", tmp_path / "out")
    assert done.returncode == 2 and said in done.stderr, done.stderr
    assert not (tmp_path / "out").exists()


def test_a_folder_that_holds_something_else_is_left_alone(tmp_path):
    (tmp_path / "sweep.json").write_text("mine")
    done = accum_here("audit", "demo", "--out", tmp_path)
    assert done.returncode == 2 and "not an audit folder" in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["sweep.json"]


def test_a_configs_own_attack_and_search_change_nothing():
    """`quickstart` is of version 1, with a weak attacker and five fresh seeds."""
    found = sweep_of("median", "quickstart")
    assert found.search.confirm == 10 and found.search.space == {} and found.attack.steer is None
    assert found.attack.evade and found.attack.direct == "full"
    assert (found.search.min_accuracy, found.data.stream) == (90, 0)
    assert all(case.fixed["attack.adapt"] for case in found.search.all_cases)


def test_a_defence_keeps_only_the_keys_that_it_reads():
    bound = {"defence.bound": 0.1}
    assert sweep_of("clip", **bound).defence.bound == 0.1
    assert sweep_of("median", **bound) == sweep_of("median")


def test_the_spaces_follow_the_survey():
    usual = standard.USUAL
    other = usual.model_copy(
        update={"weight_norm": 10 * usual.weight_norm, "silent_channel": False, "classes": 2}
    )
    first, second = (sweep_of("none", TINY, survey, 10).search for survey in (usual, other))
    rates = [search.cases["lookahead"].space["attack.rate"].low for search in (first, second)]
    assert rates[1] == pytest.approx(10 * rates[0])
    assert first.cases.keys() - second.cases.keys() == {"sleeper-bn"}
    assert (first.stop_at, second.stop_at) == (51.6, 27.6)  # 0.6 of the way from 96 to chance
    assert sweep_of("none", fail_above=70).search.stop_at > 70


def test_a_standard_defence_that_does_not_fit_is_left_out_with_a_notice(monkeypatch):
    monkeypatch.setitem(standard.STANDARD_DEFENCES, "federated", ("none", "multi-krum"))
    victim = planning.victim_of(load_config(TINY, {"federation.sampled": 5}), ())
    assert list(Planner(victim, None, 1, None, notices := Notices()).checked()) == [SURVEY, "none"]
    assert "multi-krum is left out" in notices[0]


def test_a_model_without_a_second_derivative_meets_the_other_attacks():
    victim = planning.victim_of(load_config(TINY, {"model.factory": "tests.models.zoo:once"}), ())
    (planner := Planner(victim, "none", 1, None, accum.Progress())).checked()
    cases = planner.sweep("none", outcome(point(), survey=standard.USUAL)).search.cases
    assert "flatten" in cases and not {"lookahead", "paper"} & cases.keys()


@pytest.mark.parametrize(
    ("model", "carves"),
    [({}, False), ({"name": "mlp"}, True), ({"name": "mlp", "norm": "group"}, False)],
)
def test_only_an_mlp_with_batch_norm_is_carved(model, carves):
    victim = planning.victim_of(load_config(TINY | {"model": model}), ())
    (planner := Planner(victim, "anchor", 1, None, accum.Progress())).checked()
    cases = planner.sweep("anchor", outcome(point(), survey=standard.USUAL)).search.cases
    assert ("carve" in cases) == carves


@pytest.mark.parametrize("higher", [{"fail_above": 20}, {"search.harm": 20}], ids=str)
def test_an_attack_that_plans_its_fall_aims_above_a_higher_limit(higher):
    usual, config = sweep_of("anchor"), sweep_of("anchor", **higher)
    for name in ("blur", "seesaw", "quiz", "carve"):
        before, now = (c.updated(c.search.case(name).fixed).attack for c in (usual, config))
        assert now.fall == 2 * before.fall > now.settle_for == 25
    assert all("attack.fall" not in change for change in identity.differences(usual, config))


def test_every_priming_attack_and_the_users_own_get_the_same_powers():
    own = {"attack.factory": "tests.simulation.test_every_pair:Cheat", "attack.steps": 500}
    config = sweep_of("median", fail_above=40, **own, **{"search.horizon": 300})
    cases = {case.name: config.updated(case.fixed).attack for case in config.search.all_cases}
    assert all(attack.adapt and attack.opportune for attack in cases.values())
    priming = {name: attack for name, attack in cases.items() if attack.picks_its_moment}
    assert cases.keys() - priming.keys() == {"one-step", "greedy"}
    assert {attack.settle_for for attack in priming.values()} == {50}
    assert max(attack.steps for attack in cases.values()) == config.search.horizon == 300


def test_effort_raises_the_horizon_and_the_folder_still_resumes():
    victim, clean = (
        planning.victim_of(load_config(TINY), ()),
        outcome(point(), survey=standard.USUAL),
    )
    first, more = (
        Planner(victim, "clip", effort, limit, accum.Progress()).sweep("clip", clean)
        for effort, limit in ((1, None), (3, 30))
    )
    assert more.search.horizon == 3 * first.search.horizon
    assert identity.differences(first, more) == []


def test_each_setting_that_makes_no_difference_is_named():
    written = {
        "attack": {"lambda": 3, "steps": 7, "epsilon": 0.1, "setting": "online"},
        "search": {"trials": 5, "harm": 20},
        "defence": {"bound": 2, "sigma": 0.1},
    }
    overrides = {"probes.every": 3, "victim.lr": 0.2}
    assert planning.ignored(load_config(written, overrides), overrides, ["none", "clip"]) == [
        "attack.lambda", "attack.steps", "defence.sigma", "probes.every", "search.trials",
    ]  # fmt: skip
    assert planning.ignored(load_config({"burn_in": {"momentum": 0.5}}), {}, ["none"]) == []


def test_the_control_is_planned_unasked_and_clip_clients_inspects_each_client():
    victim = planning.victim_of(load_config(TINY), ())
    planner = Planner(victim, "clip-clients", 1, None, accum.Progress())
    assert (planner.names, [*planner.checked()]) == (
        ["clip-clients"],
        [SURVEY, "none", "clip-clients"],
    )
    assert sweep_of("clip-clients").search.fewest_clients
    attack = {"attack.strategy": "ipm", "attack.strength": 100, "search.baselines": False}
    named, keyed, mean = (
        accum.run(TINY, attack | {"defence": defence})["accuracy_after"]
        for defence in (
            {"name": "clip-clients"},
            {"name": "clip", "per_client": True},
            {"name": "clip"},
        )
    )
    assert named == keyed != mean


@pytest.mark.parametrize(
    ("written", "overrides", "option", "expected"),
    [
        ({}, {}, None, ["own", "full"]),
        ({"attack": {"knowledge": "own"}}, {}, None, ["own"]),
        ({}, {"attack.knowledge": "full"}, None, ["full"]),
        ({"attack": {"knowledge": "own"}}, {}, "Both", ["own", "full"]),
    ],
)
def test_which_attackers_are_judged(written, overrides, option, expected):
    config = load_config(written, overrides)
    assert planning.attackers_of(config, overrides, option) == expected
    assert planning.ignored(config, overrides, ["none"]) == []


def test_a_participant_asks_no_questions_of_the_real_defence():
    insider, participant = sweep_of("anchor"), sweep_of("anchor (own)")
    assert insider.search.cases.keys() - participant.search.cases.keys() == {"oracle"}
    assert (participant.attack.knowledge, participant.search.fewest_clients) == ("own", True)


def test_a_quick_look_changes_the_work_and_extends_to_the_whole_audit():
    assert not sweep_of("median", **QUICK).search.baselines
    quick, whole = sweep_of("median", **QUICK | {"search.baselines": True}), sweep_of("median")
    assert (quick.search.stop_at, quick.search.fewest_clients) == (12, False)
    assert quick.search.cases == whole.search.cases and identity.differences(quick, whole) == []
    first = fresh_seeds(quick, "confirmation")
    assert first == fresh_seeds(whole, "confirmation")[:3]
