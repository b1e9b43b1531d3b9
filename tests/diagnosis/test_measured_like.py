"""Lives with the faults of measured ones: a misfit that no value mends, and discharges alone."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from scipy.signal import lfilter

import batfit_lab as bl
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.parameters import Values
from batfit_lab.cyclers.reader import from_table
from batfit_lab.diagnosis.findings import judging
from batfit_lab.diagnosis.findings.missed import missed_capacities
from batfit_lab.diagnosis.fit import track
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.quantities import capacity, fade
from batfit_lab.diagnosis.simulated_life import INTERVAL_S

NUMBERS = [1, 3, 6, 9, 12]


def with_misfit(log, size_v):
    """A relaxation of half an hour, and ripples that follow the clock and not the charge."""
    kept = np.exp(-INTERVAL_S / 1800)
    relaxing = lfilter([1 - kept], [1, -kept], log["current_a"] / log["current_a"].abs().max())
    since_s = log["time_s"] - log.groupby("cycle")["time_s"].transform("min")
    ripples = np.sin(since_s / 130 + 2.4 * log["cycle"])
    return log.assign(voltage_v=log["voltage_v"] + size_v * (relaxing + 1.5 * ripples))


def test_a_life_with_a_misfit_of_10_mv_has_the_right_losses_whatever_a_microvolt_does(lives):
    log = with_misfit(lives[0].log, 0.01).query("cycle in @NUMBERS")
    noisy = log.assign(
        voltage_v=log["voltage_v"] + np.random.default_rng(0).normal(0, 1e-6, len(log))
    )
    results, again = (
        bl.diagnose(each, anode="graphite", cathode="nickel oxide").results for each in (log, noisy)
    )
    truth = lives[0].truth.set_index("cycle").loc[NUMBERS].reset_index()
    assert 8 < results["voltage_mae_mv"].median() < 12
    assert set(results["verdict"]) == {"ok"}
    # Such a misfit hides the anode's fine steps, so of its loss only the band is right.
    for mode, within in (("lli", 0.025), ("lam_pe", 0.04)):
        assert (results[mode] - truth[mode]).abs().max() < within, mode
    for mode in MAIN_MODES:
        assert truth[mode].between(results[f"{mode}_low"], results[f"{mode}_high"]).all(), mode
        assert (results[mode] - again[mode]).abs().max() < 0.005, mode


def test_a_misfit_that_grows_slowly_is_not_ok_in_the_end():
    errors_mv, zeros = np.linspace(2, 25, 100), np.zeros(100)
    history = SimpleNamespace(records=[SimpleNamespace(fault="")] * 100)
    objections = judging._objections_to_cycles(history, errors_mv, zeros == 0, zeros, zeros)
    assert [bool(each) for each in objections] == list(errors_mv > 18)
    assert objections[-1][0].verdict == "poor fit"


def test_from_discharges_alone_the_fitted_cell_gives_the_measured_capacity(discharges_life):
    results = discharges_life.results
    for row in (0, 11):
        took_s = discharges_life.cell(row + 1).simulate("Discharge at 1.5 A until 3.0 V").t_end_s
        assert 1.5 * took_s[0, 0] / 3600 == pytest.approx(results["capacity_ah"][row], rel=0.01)
    measured = results["capacity_ah"] / results["capacity_ah"][0]
    assert (results["soh"] - measured).abs().max() < 0.025


@pytest.fixture(scope="module")
def fitted_cycle(first_life, lives):
    """The last one, with a sensor's trickle in its rests."""
    log = lives[0].log.query("cycle == 12").replace({"current_a": {0.0: -1e-3}})
    history, fit = gather_logs("cell", {"cell": from_table(log, "cell")}), first_life.fits[0]
    problem = track.posed(FitSettings(), fit.cell_type, Part.of(history, np.array([0])))
    return Fit.at(problem, Values(fit.posterior.states[-1:], fit.cell_type.shared))


def with_more_charge(fit, share):
    """With that share of a capacity more lithium, all of which its anode starts with."""
    states, model = fit.values.states.copy(), fit.problem.model
    states[:, at.LITHIUM] += np.log1p(share * model.capacity_ah / model.lithium_ah(states))
    states[:, at.START] += share
    return Fit.at(fit.problem, fit.values._replace(states=states))


@pytest.mark.parametrize("late", [-0.02, 0.0, 0.07])
def test_a_fitted_discharge_that_ends_early_or_late_misses_that_much_capacity(fitted_cycle, late):
    fit = with_more_charge(fitted_cycle, late)
    voltage_v = fit.problem.model.replay(fit.values, *fit.problem.batch.courses).traces[0]
    assert missed_capacities(fit, [voltage_v])[0] == pytest.approx(late, abs=0.012)


def test_a_steep_ends_residual_is_about_as_large_early_as_late(fitted_cycle):
    points = fitted_cycle.problem.batch.points
    end = points.voltage_v.argmin()
    early_v, late_v = (
        with_more_charge(fitted_cycle, each).residual_v[end] for each in (-0.01, 0.01)
    )
    assert 0.6 < -early_v / late_v < 1.6


def test_a_capacity_that_cannot_be_simulated_says_so(first_life, lives):
    def failing(*given, simulated=capacity.discharges):
        found = simulated(*given)
        return found._replace(capacity_ah=np.nan * found.capacity_ah)

    with mock.patch.object(capacity, "discharges", failing):
        life = bl.diagnose(lives[0].log.query("cycle in (1, 12)"), cell_type=first_life)
    assert life.results["soh"].isna().all()
    assert life.results["reason"].str.contains("soh is empty: ").all()
    assert "cannot be split" in life.cells[0].story[0]
    assert "no capacity to speak of" in fade.cause_in_words(np.zeros(4), 1.0, 0.5)


def test_a_cell_whose_electrodes_outgrow_their_layers_has_a_capacity(first_life):
    cell_type = first_life.fits[0].cell_type
    doubled = cell_type.fresh + np.log(2) * np.isin(np.arange(11), [1, 9, 10])
    both = np.array([cell_type.fresh, doubled])
    usual_ah, larger_ah = capacity.discharges(cell_type, both, (3.0, 4.2)).capacity_ah
    assert larger_ah == pytest.approx(2 * usual_ah, rel=0.01)
