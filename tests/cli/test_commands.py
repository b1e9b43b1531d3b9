import os
import subprocess
import sys
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder
from helpers import FAULTS, ROOT, SMALL, cli, steps_table

from batfit_lab.cli.main import COMMANDS
from batfit_lab.studies.config import CONF, load_config
from batfit_lab.studies.run import Plan

PRESETS = sorted(path.stem for path in (CONF / "data").glob("*.yaml"))


@pytest.mark.parametrize("data", PRESETS)
def test_every_preset_composes_with_every_model_that_fits(data):
    models = ("flow", "cnpe_dual") if data == "xcel" else ("flow", "cnpe", "surrogate")
    for model, regime in zip(models, ("quick", "paper", "standard"), strict=False):
        plan = Plan.of(load_config("train", [f"data={data}", f"model={model}", f"regime={regime}"]))
        assert plan.recipe.name == model


def test_a_group_overrides_its_preset_in_either_order():
    for words in (["data=xcel", "prior=li_conserving"], ["prior=li_conserving", "data=xcel"]):
        assert Plan.of(load_config("train", words)).task.prior.conserves_lithium


def test_own_files_stand_in_for_groups(tmp_path):
    (tmp_path / "my prior.yaml").write_text("x0_a: [0.7, 1]\nds_a: [0.1, 10, log]")
    config = load_config("train", [f"prior={tmp_path / 'my prior.yaml'}"])
    assert Plan.of(config).task.prior.names == ("x0_a", "ds_a")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trian", "Did you mean 'train'"),
        ("train modle=flow", "no such option"),
        ("train model=cnp", "Choose from: cnpe"),
        ("train model=cnpe_dual", "takes 2 curve"),
        ("train prior.i0_a=[2,1]", "is empty"),
        ("train prior=dim16", "no effect in the SPM"),
        ("train model.batch_size=0", "model.batch_size"),
        ("train trainer.accelerator=tpu", "do not work here"),
        ("train protocol.discharge.cutoff_v=4.5", "Almost no draw"),
        ("train sweep=smoke", "Add -m"),
        ("train -m sweep=smok", "Did you mean 'smoke'"),
        ("infer cell.csv", "estimator is required"),
        ("infer estimator=xcel_discharge", "No file"),
        ("infer gone.csv estimator=xcel_discharge", "does not exist"),
        ("infer cell.csv estimator=nothing", "no estimator at"),
        ("infer cell.csv estimator=xcel_discharge", "no segment that matches"),
        ("infer cell.csv estimator=xcel_discharge units.time=weeks", "not known"),
        ("infer cell.csv estimator=xcel_discharge out=cell.csv", "not a folder"),
        ("checkup cell.csv", "no full discharge"),
        ("mcmc surrogate=xcel_discharge", "not a surrogate"),
        ("explain estimator=xcel_discharge factor=lam n_curves=2", "Unknown factor"),
    ],
)
def test_a_mistake_gets_a_short_message(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    steps_table((3000, -0.019, 4.0, 3.0, 50, 1)).to_csv("cell.csv", index=False)
    assert cli(*words.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.startswith("Error: ")
    assert error.count("\n") == 1
    assert len(error) < 500


def imported_by(code):
    listing = "import sys; print(' '.join(sys.modules))"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}; {listing}"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_help_imports_nothing_heavy_and_physics_no_torch():
    helps = f"from batfit_lab.cli.main import main; [main([c, '-h']) for c in {list(COMMANDS)}]"
    assert not {"numpy", "torch", "hydra"} & imported_by(helps)
    assert "torch" not in imported_by("import batfit_lab as bl; bl.simulate(); bl.read_cycler")


def test_the_wheel_trains_and_carries_its_files_outside_the_checkout(tmp_path):
    wheel = next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    script = (
        "import sys, batfit_lab as bl; from batfit_lab.cli.main import main;"
        "from batfit_lab.studies.definition import read_sweep;"
        "assert 'site' in bl.__file__; read_sweep('smoke'); bl.load('xcel_discharge');"
        f"sys.exit(main(['train', *{SMALL}, 'out=run']))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_OPT": "0"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "run/estimator/estimator.json").exists()
    for name in ("batfit_lab/reports/report.html.jinja", "hydra_plugins/batfit_lab_sweeper.py"):
        assert (tmp_path / "site" / name).exists()


@pytest.mark.parametrize(
    ("held", "words"),
    [
        ("report.html", ("summarise", FAULTS / "lives/plain_reference.csv")),
        ("report.html", ("evaluate", "estimator=xcel_discharge")),
        ("diagnostics.csv", ("evaluate", "estimator=xcel_discharge")),
        ("diagnostics.csv", ("train", "regime=quick")),
        ("cycles.csv", ("diagnose", FAULTS / "lives/plain_reference.csv")),
    ],
)
def test_no_command_replaces_the_results_of_another(tmp_path, capsys, held, words):
    (tmp_path / held).write_text("kept")
    assert cli(*words, f"out={tmp_path}") == 2
    assert "would be lost" in capsys.readouterr().err
    assert [each.name for each in tmp_path.iterdir()] == [held]


@pytest.mark.parametrize("command", ["infer", "explain", "mcmc", "preview", "diagnose"])
def test_help_lists_the_options_for_reading_files(capsys, command):
    assert cli(command, "--help") == 0
    shown = capsys.readouterr().out
    assert shown.count("\nunits: ") == 1
    assert ("current_tolerance" in shown) == (command != "diagnose")
