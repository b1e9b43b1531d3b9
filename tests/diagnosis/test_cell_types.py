"""Several cells of a type, a stored type, and what goes wrong in a test."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli, command, without_figures

import batfit_lab as bl
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.cyclers.reader import from_table
from batfit_lab.diagnosis import simulated_life, whole_life
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.fit.track import first_guide
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.diagnosis.simulated_life import CYCLE, ageing, simulate_life
from batfit_lab.reports.words import finding

pytestmark = pytest.mark.usefixtures("no_figures")


def assert_near(results, truth, within):
    true = truth.set_index("cycle").loc[results["cycle"]]
    for mode in MAIN_MODES:
        assert np.abs(results[mode].to_numpy() - true[mode].to_numpy()).max() < within, mode


def test_a_moved_folder_opens_whole_and_saves_the_same(two_lives, tmp_path):
    life = bl.load_life(shutil.copytree(two_lives, tmp_path / "moved"))
    assert list(life.failed) == ["notes.csv"]
    life.save(tmp_path / "again")
    for name in ("results.csv", "summary.csv", "slow_curves.csv", "report.html", "task.yaml"):
        assert (tmp_path / "again" / name).read_bytes() == (two_lives / name).read_bytes(), name


def with_zeros(file):
    file.write_bytes(file.read_bytes()[:-4096] + bytes(4096))


def test_no_results_are_lost_unasked_and_no_stale_figure_is_left(two_lives, first_life, tmp_path):
    folder = shutil.copytree(two_lives, tmp_path / "both")
    one_file = two_lives.with_name("=one.csv")
    assert cli("diagnose", one_file, f"cell_type={folder}", f"out={folder}") == 2
    assert cli("infer", one_file, "estimator=xcel_discharge", f"out={folder}") == 2
    with pytest.raises(bl.InputError, match="overwrite=true"):
        first_life.save(folder)
    assert len(bl.load_life(folder).cells) == 2
    (folder / "figures/mine.png").touch()
    first_life.save(folder, overwrite=True)
    figures = {each.stem for each in (folder / "figures").iterdir()}
    assert figures == {"mine", "fits", "modes", "capacity", "differentials"}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda stored: (stored / "index.json").write_text("[]"), "damaged"),
        (lambda stored: next(stored.glob("type_*")).write_bytes(b"x" * 99), "damaged"),
        (lambda stored: (stored / "life_2.safetensors").unlink(), "missing"),
        (
            lambda stored: (stored / "index.json").write_text(
                json.dumps({"format_version": 9, "lives": []})
            ),
            "newer",
        ),
        (lambda stored: with_zeros(next(stored.glob("type_*"))), "not what was written"),
        (lambda stored: with_zeros(stored / "life_1.safetensors"), "not what was written"),
        (shutil.rmtree, "no stored diagnosis"),
    ],
)
def test_a_damaged_folder_is_refused(two_lives, tmp_path, damage, message):
    damage(shutil.copytree(two_lives / "stored", tmp_path / "stored"))
    with pytest.raises(bl.InputError, match=message):
        bl.load_life(tmp_path)


def test_the_summary_says_how_each_cell_stands_out(two_lives, matrix_folder, lives):
    summary = bl.load_life(two_lives).summary
    at_its_cycle = [
        np.interp(cycle, life.truth["cycle"], life.truth["lam_pe"])
        for cycle, life in zip(summary["at_cycle"], lives, strict=True)
    ]
    assert summary["lam_pe_difference"][1] == pytest.approx(np.diff(at_its_cycle)[0], abs=0.01)
    assert summary["lam_pe_differs"].all()
    alike = bl.load_life(matrix_folder).summary
    assert not alike["lam_ne_differs"].any()
    own_width = alike["lli_difference_high"] - alike["lli_difference_low"]
    assert own_width.max() < (alike["lli_high"] - alike["lli_low"]).max()


def test_parts_of_charges_and_a_lone_cycle_are_read_through_a_type(first_life, lives):
    log, truth = lives[1].log, lives[1].truth
    parts = log.query("current_a > 1.4 and 3.5 < voltage_v < 4.05")
    results = bl.diagnose(parts, cell_type=first_life, baseline="type").results
    assert_near(results, truth, 0.025)
    lone = bl.diagnose(log.query("cycle == 12").assign(cycle=1), cell_type=first_life)
    assert_near(lone.results.assign(cycle=12), truth, 0.015)
    assert "against its fresh type" in finding(lone.cells[0])


@pytest.mark.parametrize("pause", [[], ["Rest for 2 hours"]], ids=["in mid-charge", "from rest"])
def test_a_piece_is_replayed_after_the_past_that_it_had(first_life, pause):
    steps = ["Charge at C/2 for 40 minutes", *pause, *CYCLE]
    log = simulate_life(ageing(2, 0.1, 0.05, 0.05), protocols=[steps] * 2).log.query("cycle == 2")
    since_s = log["time_s"] - log["time_s"].iloc[0]
    rows = log[(since_s > 2399 + 7200 * len(pause)) & (log["current_a"] > 1.4)]
    cell_type = first_life.fits[0].cell_type
    history = gather_logs(
        "piece", {"piece": from_table(rows, "piece")}, None, cell_type.model.capacity_ah
    )
    guide = first_guide(FitSettings(), cell_type, history)
    assert (guide.part.records[0].led_in > 0) == (not pause)


def test_data_beyond_what_the_type_has_seen_widens_the_bands(first_life):
    steps = ["Charge at C/2 until 4.2 V", "Discharge at 2C until 3.0 V"]
    log = simulated_life.simulate_life(
        simulated_life.ageing(3, 0.1, 0.05, 0.05), protocols=[steps] * 3
    ).log
    life = bl.diagnose(log, cell_type=first_life)
    assert any("go beyond its type's" in note for note in life.cells[0].notes)
    assert life.results["lli_sd"].iloc[-1] > first_life.results["lli_sd"].iloc[-1]


def test_a_cell_of_another_type_is_named(first_life):
    cells = [build_cell(simulated_life.CELL | {"cathode": "lco"})] * 2
    log = simulated_life.simulate_life(simulated_life.ageing(2, 0.1, 0.05, 0.05), cells=cells).log
    assert set(bl.diagnose(log, cell_type=first_life).results["verdict"]) == {"another cell"}


@pytest.mark.parametrize(
    ("spoil", "verdict", "words"),
    [
        (lambda log: log.assign(current_a=1.02 * log["current_a"]), "changed instrument", "gain"),
        (lambda log: log.assign(voltage_v=0.01 + log["voltage_v"]), "changed instrument", "offset"),
        (None, "another cell", "fresher"),
    ],
)
def test_a_change_in_the_test_is_named_with_its_cycle(first_life, lives, spoil, verdict, words):
    early, late = (lives[0].log.query(each) for each in ("cycle <= 6", "cycle > 6"))
    afresh = early.assign(cycle=early["cycle"] + 6, time_s=early["time_s"] + late["time_s"].min())
    results = bl.diagnose(
        pd.concat([early, spoil(late) if spoil else afresh]), cell_type=first_life
    ).results
    assert list(results["verdict"]) == ["ok"] * 6 + [verdict] * 6
    assert "from cycle 7 on" in results["reason"][6]
    assert words in results["reason"][6]
    assert_near(results[:6], lives[0].truth, 0.01)


def test_a_real_sudden_loss_is_kept_and_cold_is_not_ageing(first_life):
    factors = simulated_life.ageing(14, 0.1, 0.03, 0.03)
    factors["eps_am_c"][7:] -= 0.06
    is_cold = np.isin(np.arange(14), (10, 11))
    factors |= {
        name: np.where(is_cold, 0.7, 1.0) for name in ("i0_a", "de", "kappa", "ds_a", "ds_c")
    }
    life = simulated_life.simulate_life(factors)
    results = bl.diagnose(life.log, cell_type=first_life).results
    assert set(results["verdict"]) == {"ok"}
    assert_near(results, life.truth, 0.015)


@pytest.fixture(scope="module")
def fleet(first_life, lives, common_folder, tmp_path_factory):
    """The words of a run, and the folder of one that was not broken."""
    folder = tmp_path_factory.mktemp("fleet")
    for k in range(3):
        lives[k % 2].log.query(f"cycle in (1, {10 + k})").to_csv(folder / f"{k}.csv", index=False)
    words = ("diagnose", folder, f"cell_type={common_folder / 'first_life'}", "threads=1")
    with without_figures():
        assert cli(*words, f"out={folder / 'out'}") == 0
    for k, (_, own) in enumerate(pd.read_csv(folder / "out/results.csv").groupby("file")):
        assert list(own["cycle"]) == [1, 10 + k]
        assert_near(own, lives[k % 2].truth, 0.01)
    return words, folder / "out"


def assert_is_the_same(out, unbroken):
    for file in (*unbroken.glob("*.csv"), unbroken / "task.yaml", unbroken / "report.html"):
        assert (out / file.name).read_bytes() == file.read_bytes(), file.name


def test_a_stopped_run_goes_on_to_the_same_result(fleet, tmp_path, monkeypatch):
    (words, unbroken), fitted, through_type = fleet, [], whole_life.through_type

    def counted(settings, cell_type, history, *more):
        fitted.append(history.name)
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return through_type(settings, cell_type, history, *more)

    monkeypatch.setattr(whole_life, "through_type", counted)
    assert cli(*words, f"out={tmp_path}") == 130
    assert not (tmp_path / "results.csv").exists()
    next((tmp_path / ".unfinished").glob("*.json")).write_bytes(b"")
    assert cli(*words, f"out={tmp_path}") == 0
    assert len(fitted) == 3 + 2, "the one that was stopped, and the one whose file was emptied"
    assert_is_the_same(tmp_path, unbroken)


def test_two_mpi_ranks_give_the_same_result(fleet, tmp_path):
    """Both are new processes: kernels that were just compiled may round unlike cached ones."""
    launcher = shutil.which("mpiexec", path=str(command()[0]).rpartition("/")[0])
    for name, launch in {"alone": [], "ranks": [launcher, "-n", "2"]}.items():
        run = command(*fleet[0], f"out={tmp_path / name}")
        subprocess.run([*launch, *run], check=True, timeout=300)
    assert_is_the_same(tmp_path / "ranks", tmp_path / "alone")


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads((ROOT / "examples" / "matrix.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert "<iframe" in names["life"]._repr_html_()
    assert list(names["life"].conditions["condition"]) == ["hot", "cool"]
    assert names["later"].results["lli_total"].iloc[0] == pytest.approx(0.15, abs=0.02)


def test_a_loss_that_is_seen_only_at_a_new_rate_is_unresolved(first_life):
    def log(rate):
        steps = [step.replace("C/2 ", f"{rate} ") for step in simulated_life.CYCLE]
        return simulated_life.simulate_life({"lithium": np.ones(1)}, protocols=[steps]).log

    slow, fast = log("C/5"), log("1C")
    for logs, status in (([slow, fast], "unresolved"), ([slow, fast, slow], "resolved")):
        life = bl.diagnose(logs, cycles=[1, 50, 100][: len(logs)], cell_type=first_life)
        assert life.results["lli_status"].iloc[1] == status
