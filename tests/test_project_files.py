"""The launch files, the docs' commands and the wheel."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from importlib.resources import files
from pathlib import Path
from unittest import mock

import jsonschema
import pytest
import typer
import yaml

import accum
from accum.cli.commands import app
from accum.config.loading import parse_overrides
from accum.config.reference import reference, version_1
from tests.support import ROOT, needs

CLUSTER = ROOT / "cluster"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_autoscaler_file_fits_rays_schema():
    config = yaml.safe_load((CLUSTER / "autoscaler.yaml").read_text())
    jsonschema.validate(
        config, json.loads(files("ray.autoscaler").joinpath("ray-schema.json").read_text())
    )
    for kind in config["available_node_types"].values():
        assert kind["node_config"]["NetworkInterfaces"][0]["AssociatePublicIpAddress"] is False


def image_variables():
    lines = re.findall(r"^ENV (.*)", (CLUSTER / "Dockerfile").read_text(), re.MULTILINE)
    return dict(pair.split("=") for line in lines for pair in line.split())


def test_the_autoscaler_mounts_the_token_in_the_home_of_the_images_user():
    """Ray's own code writes the commands, for a host that only notes them."""
    from ray.autoscaler._private import command_runner

    config, commands = yaml.safe_load((CLUSTER / "autoscaler.yaml").read_text()), []
    variables = json.dumps([f"{name}={value}" for name, value in image_variables().items()])

    def run(command, **_):
        commands.append(command)
        return (variables if ".Config.Env" in command else "docker").encode()

    with mock.patch.object(command_runner, "SSHCommandRunner") as host:
        host.return_value.configure_mock(run=run, cluster_name="accum")
        runner = command_runner.DockerCommandRunner(
            config["docker"] | {"disable_shm_size_detection": True}
        )
        runner.run_init(as_head=True, file_mounts=config["file_mounts"], sync_run_yet=True)
    image = (CLUSTER / "Dockerfile").read_text()
    (user,) = re.findall(r"^USER (.*)", image, re.MULTILINE)
    assert f":/home/{user}/.ray/auth_token " in commands[-1]
    # Or Docker makes the mount's folder, for root alone.
    assert re.search(rf"install -d -o {user} .*/home/{user}/\.ray\b", image)


def test_pytorch_reads_the_variables_that_the_image_sets_for_it():
    """PyTorch ignores a variable that is misspelt, or that a release has renamed."""
    names = [name for name in image_variables() if name.startswith("TORCH")]
    source = b"".join(file.read_bytes() for file in Path(files("torch")).rglob("*.py"))
    assert names and [name for name in names if f'"{name}"'.encode() not in source] == []


def test_the_launch_files_pass_on_their_gpus_and_cpus_and_ask_for_every_node():
    text = (CLUSTER / "autoscaler.yaml").read_text()
    config = yaml.safe_load(text)
    assert config["docker"]["worker_run_options"] == ["--gpus=all"]
    assert f"resources.scale_to={config['max_workers']} " in text
    _, job = yaml.safe_load_all((CLUSTER / "rayjob.yaml").read_text())
    (workers,) = job["spec"]["rayClusterSpec"]["workerGroupSpecs"]
    assert f"resources.scale_to={workers['maxReplicas']} " in job["spec"]["entrypoint"]
    assert re.search(r"\(srun .*--cpus-per-task", (CLUSTER / "slurm.sh").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wheels", "said", "unsaid"),
    [
        (["pyyaml-6", "torch-2.99"], "There is no ray[tune]>=", "no torch"),
        (["pyyaml-6"], "There is no torch>=", "network"),
        ([], "check the network", "There is no"),
    ],
)
def test_make_says_which_package_this_python_lacks(wheels, said, unsaid, tmp_path):
    """A real pip, whose only source is a folder of empty wheels."""
    for wheel in wheels:
        name, version = wheel.split("-")
        with zipfile.ZipFile(tmp_path / f"{wheel}-py3-none-any.whl", "w") as packed:
            metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
            packed.writestr(f"{wheel}.dist-info/METADATA", metadata)
            packed.writestr(f"{wheel}.dist-info/WHEEL", "Wheel-Version: 1.0\n")
    settings = {k: v for k, v in os.environ.items() if not k.startswith("PIP_")}
    settings |= {
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": str(tmp_path),
    }
    make = [
        needs(shutil.which("make"), "make"),
        "why-not",
        f"BIN={os.path.dirname(sys.executable)}",
    ]
    done = subprocess.run(make, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert said in done.stdout and unsaid not in done.stdout, done.stdout + done.stderr


def test_the_slurm_script_passes_shellcheck():
    done = subprocess.run(
        [needs(shutil.which("shellcheck"), "shellcheck"), CLUSTER / "slurm.sh"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


def test_no_launch_file_publishes_a_port_or_holds_a_password():
    for service in yaml.safe_load((CLUSTER / "compose.yaml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert all(
            value.startswith("${")
            for key, value in service["environment"].items()
            if "PASSWORD" in key
        )
    _, job = yaml.safe_load_all((CLUSTER / "rayjob.yaml").read_text())
    assert job["spec"]["rayClusterSpec"]["headGroupSpec"]["serviceType"] == "ClusterIP"


@pytest.mark.parametrize(
    "file",
    [
        CLUSTER / "autoscaler.yaml",
        CLUSTER / "rayjob.yaml",
        CLUSTER / "slurm.sh",
        ROOT / "README.md",
    ],
    ids=lambda f: f.name,
)
def test_each_sweep_command_parses_and_names_a_valid_config(file):
    text = file.read_text().replace('"$config"', "paper-clipping")
    lines = re.findall(r"accum sweep ([^'`#\n]+)", text)
    assert lines
    for line in lines:
        given = (
            typer.main.get_command(app)
            .commands["sweep"]
            .make_context("sweep", shlex.split(line))
            .params
        )
        if given["config"] in accum.presets():
            assert accum.check(given["config"], parse_overrides(given["assignments"] or []))[
                "trials"
            ]


def test_the_config_reference_is_current():
    assert (ROOT / "docs" / "config.md").read_text(encoding="utf-8") == reference(), (
        "run make reference"
    )
    assert version_1() in (ROOT / "docs" / "upgrading.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_files_that_the_image_copies_make_a_whole_wheel_with_its_extras(tmp_path):
    image = (CLUSTER / "Dockerfile").read_text()
    (tmp_path / "src").mkdir()
    for line in re.findall(r"^COPY (.*)", image, re.MULTILINE):
        *names, target = line.split()
        for name in names:
            copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
            copy(ROOT / name, tmp_path / target.lstrip("/"))
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=tmp_path / "src",
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = "import accum; print(accum.__file__, *accum.presets(), sep='\\n')"
    settings = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=settings, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [
        str(tmp_path / "site/accum/__init__.py"),
        *accum.presets(),
    ]
    assert (tmp_path / "site/accum/reporting/templates/report.html").exists()
    (metadata,) = (tmp_path / "site").glob("*.dist-info/METADATA")
    # pip only warns of an extra that does not exist.
    extras = re.search(r'"/src\[(.*?)\]"', image)[1].split(",")
    assert set(extras) <= set(re.findall(r"Provides-Extra: (.*)", metadata.read_text("utf-8")))
