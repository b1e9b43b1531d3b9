from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xcel_lives
from helpers import cli, make_task

import batfit_lab as bl
from batfit_lab.cells.protocol import Step
from batfit_lab.diagnosis.amortised import sampled_modes
from batfit_lab.diagnosis.history.reference import read_reference

TASK = make_task("prior=ageing")


def test_modes_follow_their_definitions():
    fresh = dict.fromkeys(TASK.prior.names, 1.0)
    aged = fresh | {"eps_am_c": 0.9, "eps_am_a": 0.8, "x0_a": 0.95}
    samples = np.array([[list(each.values())] * 50 for each in (aged, fresh)])
    found = sampled_modes.losses(TASK, samples, first=1)
    anode, cathode = 0.91 * 30.53 * 44 * (0.6 - 0.0569272237), 0.39 * 49.6 * 42 * (0.6 - 0.12338)
    assert found["lli"].mean == pytest.approx(
        [1 - (0.76 * anode + 0.9 * cathode) / (anode + cathode), 0]
    )
    assert (found["lam_pe"].mean[0], found["lam_ne"].mean[0]) == pytest.approx((0.1, 0.2))


def test_both_cycles_add_to_the_uncertainty_and_a_wide_mode_is_unresolved():
    inventory = 1 + np.array([[0.01], [0.01], [0.1]]) * np.random.default_rng(0).standard_normal(
        (3, 20_000)
    )
    lost = sampled_modes.loss(inventory, 0)
    assert lost.sd[:2] == pytest.approx([0, 0.01 * np.sqrt(2)], rel=0.03)
    assert list(lost.resolved) == [True, True, False]
    assert not sampled_modes.loss(inventory, 0, prior_sd=0.012).resolved.any()


def test_checkup_recovers_known_modes(tmp_path):
    slow = {"direction": "discharge", "c_rate": 0.03, "cutoff_v": 3.0, "time_limit_s": 2e5}
    factors = {
        "eps_am_c": [1, 0.9],
        "eps_am_a": [1, 0.95],
        "x0_a": [0.85, 0.7],
        "x0_c": [0.95, 0.95],
    }
    step = Step(name="slow", current_a=-0.00057, cutoff_v=3.0, time_limit_s=2e5)
    curves = bl.simulate(factors, protocol={"slow": slow})
    xcel_lives.as_cycler_table(curves, (step,)).to_csv(tmp_path / "slow.csv")
    assert cli("checkup", tmp_path / "slow.csv", f"out={tmp_path}") == 0
    theta = np.array([[factors.get(n, [1, 1])[k] for n in TASK.prior.names] for k in (0, 1)])
    found = read_reference(tmp_path / "checkup.csv").iloc[1]
    for mode, truth in xcel_lives.true_modes(TASK, theta).iloc[1].items():
        assert found[mode] == pytest.approx(truth, abs=0.01)
    assert 0 < found["lli_sd"] < 0.1 * found["lli"]


@pytest.mark.parametrize(
    "text",
    [
        "cycle,lli\n1,0\n50,0.12",
        "Cycle;LLI (%)\n1;0\n50;12,0",
        "LLI,cycle\n0,1\n0.12,50",
        "cycle,lli\n1,0%\n50,12%",
    ],
)
def test_reference_values_as_people_write_them(tmp_path, text):
    (tmp_path / "mine.csv").write_text(text)
    expected = pd.DataFrame({"cycle": [1.0, 50.0], "lli": [0, 0.12]})
    pd.testing.assert_frame_equal(read_reference(tmp_path / "mine.csv")[["cycle", "lli"]], expected)


def test_unmarked_per_cent_is_refused(tmp_path):
    (tmp_path / "mine.csv").write_text("cycle,lli\n1,0\n50,12")
    with pytest.raises(bl.InputError, match="fractions"):
        read_reference(tmp_path / "mine.csv")


def test_a_diagnosed_tasks_bands_allow_for_one_loss_passing_for_another():
    widened = replace(TASK, noise=TASK.noise.model_copy(update={"mistaken_shares": (0.2, 0.4)}))
    samples = np.repeat(TASK.prior.sample(2, np.random.default_rng(0))[:, None], 4000, axis=1)
    plain, found = (sampled_modes.losses(each, samples, 0) for each in (TASK, widened))
    log_left = [
        np.log1p(-plain[mode].mean[1]) for mode in ("lli", "lam_pe", "lam_ne") if mode in plain
    ]
    lost_in_all = np.linalg.norm(log_left) / np.sqrt(3)
    assert plain["lli"].sd[1] < 1e-9
    for mode, share in (("lli", 0.2), ("lam_pe", 0.4)):
        left = 1 - plain[mode].mean[1]
        assert found[mode].sd[1] == pytest.approx(share * lost_in_all * left, rel=0.05)
