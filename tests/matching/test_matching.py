import numpy as np
import pytest
from helpers import steps_table

from batfit_lab.cells.protocol import Step
from batfit_lab.cyclers.log import Log
from batfit_lab.matching.matches import as_curves, match

DISCHARGE = Step(name="discharge", current_a=-1.0, cutoff_v=3.0, time_limit_s=4000)
CHARGE = Step(name="charge", current_a=2.0, cutoff_v=4.1, time_limit_s=2000)
REST = (600, 0, 4.1, 4.1, 5, 1)


def discharge(cycle=1, duration_s=3000, last_v=3.0, current_a=-1.0):
    return duration_s, current_a, 4.0, last_v, 101, cycle


def charge(cycle=1, last_v=4.1):
    return 1500, 2.0, 3.4, last_v, 101, cycle


def find(*steps, protocol=(DISCHARGE,)):
    return match(Log("file", *steps_table(*steps).to_numpy().T), protocol)


def assert_straight(found, t_end_s, first_v, last_v, atol=1e-9):
    curves = as_curves(found.cycles)
    assert curves.t_end_s.ravel() == pytest.approx([t_end_s])
    np.testing.assert_allclose(
        curves.voltage_v.ravel(), np.linspace(first_v, last_v, 256), atol=atol
    )


@pytest.mark.parametrize(
    "steps",
    [
        [discharge()],
        [REST, discharge(), REST],
        [discharge(), (900, -0.1, 3.2, 3.0, 40, 1)],
        [discharge(), (3000, (-1.0, -0.05), 3.0, 3.0, 900, 1)],
        [(10, -1.0, 4.0, 3.99, 11, 1), REST, (10, 3.0, 4.2, 4.22, 11, 1), REST, discharge()],
        [discharge(duration_s=3600, last_v=2.8)],
        [discharge(duration_s=3000 / 1.02, current_a=-1.02)],
        [discharge(duration_s=2985, last_v=3.005)],
    ],
    ids=[
        "bare",
        "rests",
        "top-off",
        "voltage hold",
        "pulses",
        "past the cut-off",
        "2 % more current",
        "last row early",
    ],
)
def test_what_surrounds_a_discharge_does_not_change_its_curve(steps):
    assert_straight(find(*steps), 3000, 4.0, 3.0)


def test_cc_cv_charge_ends_where_the_hold_begins():
    found = find(charge(), (2000, (2.0, 0.1), 4.0996, 4.0996, 2000, 1), protocol=(CHARGE,))
    assert_straight(found, 1500, 3.4, 4.1)
    assert [each.reason for each in found.skipped] == ["varying current, as in a voltage hold"]


def test_a_long_discharge_is_cut_at_the_time_limit():
    assert_straight(find(discharge(duration_s=5000)), 4000, 4.0, 3.2)


def test_discharges_with_nothing_between_them_are_told_apart():
    found = find(discharge(1), discharge(2), discharge(3))
    np.testing.assert_allclose(as_curves(found.cycles).t_end_s, [[3000]] * 3)


@pytest.mark.parametrize("spike_v", [0.0, 5.0])
def test_a_lone_faulty_voltage_is_left_out(spike_v):
    table = steps_table(REST, discharge())
    table.loc[50, "voltage_v"] = spike_v
    assert_straight(match(Log("file", *table.to_numpy().T), (DISCHARGE,)), 3000, 4.0, 3.0)


def test_noisy_current_is_still_one_segment():
    table = steps_table(REST, (3000, -1.0, 4.0, 3.0, 3001, 1))
    table["current_a"] += np.random.default_rng(0).normal(0, 0.008, len(table))
    table.loc[900, "current_a"] = 0.0
    found = match(Log("file", *table.to_numpy().T), (DISCHARGE,))
    assert as_curves(found.cycles).t_end_s.ravel() == pytest.approx([3000], rel=1e-3)


def test_the_step_clock_gives_the_start_of_a_step_that_is_logged_late():
    table = steps_table(REST, discharge()).drop(index=5)
    step_time_s = np.where(table["current_a"] == 0, table["time_s"], table["time_s"] - 600)
    assert_straight(
        match(Log("file", *table.to_numpy().T, step_time_s), (DISCHARGE,)), 3000, 4.0, 3.0
    )


@pytest.mark.parametrize(
    ("steps", "reason"),
    [
        ([discharge(last_v=3.4)], "stops before the cut-off"),
        ([discharge(current_a=-0.5)], "not the protocol's current"),
        ([(3000, -1.0, 4.0, 3.0, 5, 1)], "fewer than 8 points"),
        (
            [discharge(last_v=3.6), (600, 0, 3.65, 3.66, 5, 1), (900, -1.0, 3.6, 3.0, 50, 1)],
            "continues",
        ),
    ],
)
def test_what_is_not_the_protocols_curve_is_skipped_with_its_reason(steps, reason):
    found = find(*steps)
    assert not found.cycles
    assert reason in found.skipped[-1].reason


def test_a_discharge_after_a_partial_charge_is_skipped():
    found = find(charge(1, 3.7), (900, -1.0, 3.6, 3.0, 50, 1), charge(2), discharge(2))
    assert [cycle.number for cycle in found.cycles] == [2]
    assert "partly charged" in found.skipped[1].reason


@pytest.mark.parametrize(
    ("steps", "numbers", "unpaired"),
    [
        ([charge(1), discharge(1), charge(2), discharge(2)], [1, 2], 0),
        ([discharge(1), charge(2), discharge(2), charge(3), discharge(3)], [2, 3], 1),
        ([discharge(1), charge(2), discharge(3), charge(4)], [1, 3], 0),
        ([discharge(7), charge(7), discharge(7), charge(7)], [7, 8], 0),
    ],
)
def test_discharge_and_charge_are_paired(steps, numbers, unpaired):
    found = find(*steps, protocol=(DISCHARGE, CHARGE))
    assert [cycle.number for cycle in found.cycles] == numbers
    assert len(found.skipped) == unpaired
    np.testing.assert_allclose(as_curves(found.cycles).t_end_s, [[3000, 1500]] * 2)
