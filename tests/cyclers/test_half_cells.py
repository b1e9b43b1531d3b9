"""One graphite potential, as a pulsed log, with either sign, in mV and with two branches."""

import numpy as np
import pandas as pd
import pytest
from plain_life import saved

import batfit_lab as bl
from batfit_lab.cyclers.half_cells import read_half_cell

X = np.linspace(0, 1, 301)
INSIDE = np.linspace(0.1, 0.9, 50)


def graphite_v(x):
    return 0.1 + 0.7 * np.exp(-25 * x) + 0.04 * np.tanh((0.3 - x) / 0.05) - 0.03 * x


def assert_is_graphite(sweep, shift_v=0.0, within_v=0.001):
    found_v = sweep.potential()(INSIDE)
    np.testing.assert_allclose(found_v, graphite_v(INSIDE) + shift_v, atol=within_v)


def pulsed(n_pulses, rest_s, direction):
    """Each pulse is 20 mV off by its end, and each rest brings that back."""
    rows, done = [], np.linspace(0, 1, 12)
    for k in range(n_pulses):
        passed = (k + done) / n_pulses
        own_v = graphite_v(passed if direction < 0 else 1 - passed)
        off_v = direction * (0.012 + 0.008 * np.sqrt(done))
        start_s = k * (1801 + rest_s + 1)
        rows += zip(start_s + 1800 * done, 0 * done + direction, own_v + off_v, strict=True)
        rows += [
            (start_s + 1801 + rest_s * s, 0, own_v[-1] + off_v[-1] * (1 - s) / 2)
            for s in (0, 0.5, 1)
        ]
    return pd.DataFrame(rows, columns=["Time (s)", "Current (mA/g)", "Voltage (V)"])


@pytest.mark.parametrize(("n_pulses", "rest_s"), [(20, 7200), (80, 5)])
@pytest.mark.parametrize("direction", [-1, 1])
@pytest.mark.parametrize("sign", [np.positive, np.negative])
def test_pulses_are_one_sweep_at_their_rested_potentials(
    tmp_path, n_pulses, rest_s, direction, sign
):
    log = pulsed(n_pulses, rest_s, direction)
    log["Current (mA/g)"] = sign(log["Current (mA/g)"])
    assert_is_graphite(read_half_cell(saved(log, tmp_path)))


def test_a_half_cells_log_is_offered_no_option_that_it_cannot_take(tmp_path):
    log = pulsed(20, 7200, -1).assign(Voltage=1.0)
    with pytest.raises(bl.InputError, match="as a table") as refusal:
        read_half_cell(saved(log, tmp_path))
    assert "=" not in str(refusal.value)


@pytest.mark.parametrize("amount", [X, 4.4 * X, 100 * X, 350 * X])
@pytest.mark.parametrize("order", [1, -1])
def test_millivolts_with_no_header(tmp_path, amount, order):
    table = pd.DataFrame(np.column_stack([amount, 1e3 * graphite_v(X)][::order]))
    assert_is_graphite(read_half_cell(saved(table, tmp_path, header=False)))


def test_a_cathode_in_millivolts_against_milliamp_hours(tmp_path):
    table = pd.DataFrame({"a": 4300 - 1200 * X**2, "b": 4500 * X})
    sweep = read_half_cell(saved(table, tmp_path, header=False))
    np.testing.assert_allclose(sweep.potential()(INSIDE), 4.3 - 1.2 * INSIDE**2, atol=1e-4)


IN_V, OUT_V = graphite_v(X) - 0.01, graphite_v(X) + 0.01


@pytest.mark.parametrize(
    "columns",
    [
        {"x": X, "lithiation_v": IN_V, "delithiation_v": OUT_V},
        {"SOC": X, "charge": OUT_V, "discharge": IN_V},
        {"Q in (mAh)": 4 * X, "U in (V)": IN_V, "Q out (mAh)": 3.9 * X, "U out (V)": OUT_V[::-1]},
        {"Capacity (mAh)": np.tile(4 * X, 2), "Voltage (V)": np.append(IN_V, OUT_V[::-1])},
    ],
)
def test_two_branches_give_their_mean_or_the_one_that_is_asked_for(tmp_path, columns):
    path = saved(pd.DataFrame(columns), tmp_path)
    for branch, shift_v in (("", 0), ("lithiation", -0.01), ("delithiation", 0.01)):
        assert_is_graphite(read_half_cell(path, branch), shift_v)
