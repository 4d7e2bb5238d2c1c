"""Cases with spaces of their own, `space: auto`, and what overrides do to both."""

import pytest

import accum
from accum.config.known_attacks import ATTACKS
from accum.config.loading import load_config
from accum.config.space import cells, may_use, trial_count, user_factories
from tests.support import CASES, accum_here, write_config

AUTO = {"search": {"space": "auto"}}


def spaces(config, overrides=None):
    cases = load_config(config, overrides).search.all_cases
    return {case.name: {key.partition(".")[2] for key in case.space} for case in cases}


def test_a_case_searches_the_shared_space_and_its_own():
    assert spaces(CASES) == {
        "paper": {"steps", "lambda", "momentum"},
        "look": {"steps", "lambda", "own_momentum"},
    }


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"attack.lambda": 1}, {"paper": {"steps", "momentum"}, "look": {"steps", "own_momentum"}}),
        ({"attack.strategy": "Look-Ahead"}, {"look": {"steps", "lambda", "own_momentum"}}),
        ({"attack.strategy": "accumulative"}, {"paper": {"steps", "lambda", "momentum"}}),
        ({"search.cases.look": None}, {"paper": {"steps", "lambda", "momentum"}}),
        ({"attack.strategy": "flatten"}, {"flatten": {"steps", "pace"}}),
        ({"attack.factory": "mine:Attack"}, {"mine:Attack": {"steps"}}),
        (
            {"search.space.attack.lambda": None, "search.cases.look.space.attack.rate": [1, 2]},
            {"paper": {"steps", "momentum"}, "look": {"steps", "own_momentum", "rate"}},
        ),
    ],
)
def test_an_override_reaches_every_case(overrides, expected):
    assert spaces(CASES, overrides) == expected


def test_an_override_of_a_range_reaches_the_cases_that_hold_it():
    cases = load_config(CASES, {"search.space.attack.lambda.high": 7}).search.all_cases
    assert [(c.space["attack.lambda"].low, c.space["attack.lambda"].high) for c in cases] == [
        (0.05, 7),
        (0.5, 7),
    ]
    cases = load_config(CASES, {"search.space.attack.lambda": [3]}).search.all_cases
    assert [case.space["attack.lambda"] for case in cases] == [[3], [3]]


@pytest.mark.parametrize(("version", "ratios"), [(1, [0.1, 0.5]), (2, [0.5, 0.5])])
def test_a_set_key_leaves_the_cases_except_in_version_1(version, ratios):
    search = {"sampler": "grid", "cases": {"a": {"attack.ratio": 0.1}, "b": {}}}
    config = load_config({"format_version": version, "search": search}, {"attack.ratio": 0.5})
    assert [config.updated(cell.params).attack.ratio for cell in cells(config)] == ratios


@pytest.mark.parametrize(
    ("overrides", "keys"),
    [
        ({}, {"lambda", "steps", "momentum"}),
        ({"attack.steps": 5, "defence.name": "nnm+median"}, {"lambda", "momentum", "camouflage"}),
        ({"attack.strategy": "alie", "defence.name": "median"}, {"strength", "steps"}),
        ({"attack.strategy": "greedy", "attack.setting": "online"}, {"steps"}),
        ({"search.space.attack.steps.high": 20}, {"lambda", "steps", "momentum"}),
    ],
)
def test_auto_is_what_the_attack_reads(overrides, keys):
    assert spaces(AUTO, overrides) == {None: keys}


def test_auto_at_the_top_gives_each_case_its_own_attacks_space():
    federated = (name for name, entry in ATTACKS.items() if "federated" in entry.code)
    cases = {name: {"attack.strategy": name} for name in federated} | {"set": {"attack.steps": 3}}
    found = spaces(AUTO, {"search.cases": cases})
    assert found["set"] == {"lambda", "momentum"} and found["flatten"] == {"pace", "steps"}
    assert found["none"] == set()
    assert trial_count(load_config(AUTO, {"search.cases": cases})) == 8 * len(cases)


def test_a_grid_has_the_cells_of_each_cases_space():
    cases = {"a": {"space": {"attack.lambda": [1, 2, 3]}}, "b": {"attack.lambda": 9}}
    search = {"sampler": "grid", "space": {"attack.steps": [4, 5]}, "cases": cases}
    found = [(c.case, *sorted(c.params.values())) for c in cells(load_config({"search": search}))]
    assert found == [("a", n, s) for s in (4, 5) for n in (1, 2, 3)] + [("b", 4, 9), ("b", 5, 9)]


@pytest.mark.parametrize(
    ("case", "said"),
    [
        ({"space": {"attack.steps": [1]}}, "also in search.space"),
        ({"attack.rate": 1, "space": {"attack.rate": [1]}}, "also in the case's own space"),
        ({"space": {"attack.lamda": [1]}}, "did you mean attack.lambda"),
        ({"space": {"attack.ratio": [1, 2]}}, "search.cases.x.space: attack.ratio"),
        ({"space": {"attack.rate": {"low": 2, "high": 1}}}, "reversed"),
        ({"space": "all"}, "a block of keys or auto"),
        ({"attack.strategy": "nothing", "space": "auto"}, "attack.strategy"),
        ([1], "search.cases.x: expected a block"),
    ],
)
def test_a_bad_case_is_named(case, said):
    with pytest.raises(accum.InputError, match=said):
        load_config(CASES, {"search.cases.x": case})


def test_the_users_code_is_found_in_cases_and_chains():
    case = {
        "attack.factory": "a:A",
        "space": {"defence.name": ["none", "d:D+validate"], "attack.options.Size": [1, 2]},
    }
    config = load_config(CASES, {"search.cases.x": case})
    assert user_factories(config) == ["d:D", "a:A"] and may_use(config, "validate")
    assert "attack.options.Size" in config.search.case("x").space


def test_the_plan_shows_each_case_and_a_key_that_nothing_reads(tmp_path):
    config = write_config(tmp_path / "a.yaml", CASES)
    shown = accum_here("check", config, "--set", "search.space.defence.bound=[1, 2]").stdout
    assert "look: attack.strategy lookahead" in shown and "attack.own_momentum: 0.5 to 0.9" in shown
    assert "defence.bound: the defence none does not read it" in shown and "None" not in shown
