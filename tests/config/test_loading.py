import subprocess
import sys

import pytest
import yaml

import accum
from accum.config.loading import load_config, parse_overrides
from accum.config.space import cells, trial_count
from tests.support import accum_here

CLEAN = "attack:\n  setting: online\n  lambda: 0.01\n  epsilon: 0.06274509803921569\n  steps: 10\n"
BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{chr(98 + n)}: &{chr(98 + n)} [{', '.join(['*' + chr(97 + n)] * 9)}]\n" for n in range(12)
)


def space(entry):
    return f"search:\n  space:\n    {entry}\n"


BAD = {
    "attack:\n  lamda: 1\n": ["line 2", "attack.lamda", "did you mean attack.lambda"],
    "lambda: 1\n": ["did you mean attack.lambda"],
    "attack.lambda: 1\n": ["write it as a block"],
    "seed: 1\nseed: 2\n": ["line 2", "duplicate key seed"],
    space("attack.lambda: {low: 1, high: 0.1}"): ["attack.lambda", "reversed"],
    space("attack.lambda: {low: 0, high: 1, log: true}"): ["attack.lambda", "above 0"],
    space("attack.lamda: [1]"): ["does not exist", "attack.lambda"],
    space("monitor.every: [1, 2]"): ["cannot be searched"],
    space("attack.steps: {low: 1.5, high: 9}"): ["attack.steps", "whole number"],
    space("attack.ratio: {low: 0, high: 2}"): ["attack.ratio"],
    space("attack.resample: {low: 0, high: 1}"): ["list of choices"],
    space("attack.lambda: 3"): ["attack.lambda", "a range is"],
    space("attack.lambda: []"): ["attack.lambda"],
    space("attack.lambda: {low: 0, high: 1, step: 1e-300}"): ["over 10000"],
    space("defence.name: [none, kd]"): ["does not apply"],
    "search: {min_accuracy: 90, max_accuracy_loss: 3}": ["not both"],
    "search: {min_accuracy: 0.9}": ["search.min_accuracy", "percent"],
    "attack: {lambda: .nan}": ["attack.lambda", "finite"],
    "attack: {lambda: .inf}": ["attack.lambda", "finite"],
    "attack: {lambda: yes}": ["attack.lambda", "yes/no"],
    "attack: {steps: 1:30}": ["attack.steps"],
    "attack: {setting: online}\ndefence: {name: median}": ["median", "does not apply"],
    "defence: {name: lid}": ["lid", "does not apply"],
    "search: 5": ["search", "block"],
    "seed: !!python/object/apply:os.getpid []": ["line 1", "not valid YAML"],
    "attack: [1\n": ["line", "not valid YAML"],
    "a: &a [*a]": ["alias"],
    "format_version: 5": ["format_version"],
    "attack:\n  steps:\u00a010\n": ["line 2", "non-breaking space"],
    "attack: {steps:\u00a010}": ["line 1", "non-breaking space"],
    "attack:\n\u00a0\u00a0steps: 10\n": ["line 2", "non-breaking space"],
    "search: {trials: 1000000000}": ["search.trials", "1,000,000,000", "100,000"],
    "search: {confirm: 5000}": ["search.confirm", "5,000", "1,000"],
    "- 1": ["expected keys"],
    "# nothing\n": ["empty"],
    "seed: 1\n" + "#" * 1_000_001: ["over 1 MB"],
    BOMB: ["aliases expand"],
}


@pytest.mark.parametrize("text", BAD, ids=lambda text: text[:50])
def test_bad_config_exits_2_and_creates_nothing(text, tmp_path):
    (tmp_path / "bad.yaml").write_text(text)
    done = accum_here("sweep", tmp_path / "bad.yaml", "--out", tmp_path / "out")
    assert done.returncode == 2
    assert [part for part in BAD[text] if part not in done.stderr] == [], done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["check", "missing.yaml"], "missing.yaml"),
        (["check", "quikstart"], "did you mean quickstart"),
        (["check", "quickstart", "--set", "seed"], "key=value"),
        (["check", "quickstart", "--set", "seed.x=1"], "seed"),
        (["check", "quickstart", "--set", "attack.lamda=1"], "attack.lambda"),
        (["sweep", "quickstart", "--trials", "0"], "search.trials"),
        (["sweep", "quickstart", "--nonsense"], "--nonsense"),
        (["check", "quickstart", "--set", "tracking.uri=localhost:5000"], "tracking.uri"),
        (["report", "nowhere"], "not a sweep folder"),
    ],
)
def test_bad_command_line(arguments, expected):
    done = accum_here(*arguments)
    assert (done.returncode, expected in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("# café – “ok”\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        b"Attack:\n  setting: ONLINE\n  Lambda: 1e-2\n  epsilon: 16/255\n  steps: 010\n",
    ],
)
def test_configs_as_people_save_them(content, tmp_path):
    (tmp_path / "clean.yaml").write_text(CLEAN)
    (tmp_path / "mön config.yaml").write_bytes(content)
    clean, saved = (
        load_config(tmp_path / name, {"name": "x"}) for name in ("clean.yaml", "mön config.yaml")
    )
    assert saved == clean


def test_overrides_reach_into_the_space_and_replace_a_rival():
    overrides = parse_overrides(
        [
            "search.space.attack.steps.high=20",
            "search.space.attack.lambda=[1/4, 1e-1]",
            "search.space.attack.momentum=null",
            "search.max_accuracy_loss=3",
            "data.path=/a: [b] #c",
        ]
    )
    config = load_config("QuickStart", overrides)
    assert config.search.space["attack.steps"].high == 20
    assert config.search.space["attack.lambda"] == [0.25, 0.1]
    assert "attack.momentum" not in config.search.space
    assert (config.search.floor(95), config.data.name, config.data.path) == (92, None, "/a: [b] #c")


def test_setting_a_searched_key_fixes_it():
    config = load_config("quickstart", {"attack.momentum": 0.9})
    assert set(config.search.space) == {"attack.lambda", "attack.steps"}


def test_a_relative_path_is_looked_for_beside_the_config(tmp_path):
    (tmp_path / "images.npz").touch()
    (tmp_path / "a.yaml").write_text("data: {path: images.npz}")
    assert load_config(tmp_path / "a.yaml").data.path == str((tmp_path / "images.npz").resolve())


@pytest.mark.parametrize("name", accum.presets())
def test_preset_is_valid_and_survives_being_written(name, tmp_path):
    assert accum_here("check", name).returncode == 0
    (tmp_path / "again.yaml").write_text(
        yaml.safe_dump(load_config(name).plain(), sort_keys=False), encoding="utf-8"
    )
    assert load_config(tmp_path / "again.yaml") == load_config(name)


@pytest.mark.parametrize("name", [name for name in accum.presets() if name.startswith("paper-")])
def test_paper_presets_use_nothing_beyond_the_paper(name):
    config = load_config(name)
    for cell in cells(config):
        attack = config.updated(cell.params).attack
        assert not (attack.steer or attack.amplify or attack.fire_at or attack.camouflage)


def test_a_grid_has_a_trial_for_each_cell():
    assert trial_count(load_config("paper-ratios")) == 2 * 10
    assert trial_count(load_config("paper-ratios", {"search.trials": 3})) == 3


def test_check_imports_no_heavy_library():
    code = "import accum, sys; accum.check('quickstart'); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "pydantic" in loaded
    assert not {"torch", "ray", "optuna", "mlflow", "numpy"} & set(loaded)
