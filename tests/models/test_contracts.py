"""The loss, noise, prior and simulator from outside, and what Lightning's users rely on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import xcel_lives
from helpers import ROOT, SMALL, TINY, cli, kill_when, make_task
from scipy.stats import kstest

import batfit_lab as bl
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.models import checkpoints

pytestmark = pytest.mark.usefixtures("no_panels")
PRIOR = ("prior=custom", "prior.factors=[i0_a,i0_c]")
LINE = ("physics=custom", "physics._target_=odd_parts.straight_line", "prior=line.yaml")


@pytest.fixture(autouse=True)
def _beside_the_parts(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.syspath_prepend(Path(__file__).parent)
    monkeypatch.chdir(tmp_path)
    Path("line.yaml").write_text("offset_mv: [-2, 2]\ndrop_v: [0.99, 1.0]")


def test_an_outside_loss_noise_and_prior_train_together_and_rerun_if_trusted():
    noise, prior = "examples.parts.DriftingSensor", "examples.parts.kinetics_that_age_together"
    words = (
        "+model.loss._target_=examples.parts.TrimmedLoss", "noise=custom",
        f"noise._target_={noise}", "+noise.drift_mv=20", *PRIOR, f"prior._target_={prior}",
    )  # fmt: skip
    estimator = bl.train(*SMALL, *words, "out=run")
    assert json.loads(Path("run/metrics.json").read_text())["pe"] < 6
    task = estimator.task
    theta = task.prior.sample(2000, np.random.default_rng(0))
    assert np.corrcoef(np.log(theta).T)[0, 1] == pytest.approx(0.7, abs=0.04)
    assert kstest(task.prior.to_unit(theta)[:, 0], "uniform").pvalue > 0.01
    clean = task.simulate(theta)
    error_mv = 1e3 * (task.observe(clean, 0).voltage_v - clean.voltage_v)[:, 0].std(axis=0)
    np.testing.assert_allclose(error_mv[[0, -1]], [1, 20], rtol=0.1)
    with pytest.raises(bl.InputError, match=noise):
        bl.load("run", trust=[prior])
    with pytest.raises(bl.InputError, match="outside noise"):
        estimator.refine(clean[0])
    trust = f"trust=[{noise},{prior},examples.parts.TrimmedLoss]"
    again = bl.train("run/config.yaml", trust, "out=again")
    np.testing.assert_array_equal(*(e.sample(clean[0], 4, 0) for e in (estimator, again)))


def test_an_outside_priors_density_in_its_cube_is_that_of_its_draws():
    words = ("prior._target_=examples.parts.kinetics_that_age_together",)
    prior, rng = make_task(*PRIOR, *words).prior, np.random.default_rng(0)
    drawn, unit = prior.to_unit(prior.sample(50_000, rng)), rng.random((50_000, 2))
    weighted = np.average(unit.prod(axis=1), weights=np.exp(prior.log_density_unit(unit)))
    assert weighted == pytest.approx(drawn.prod(axis=1).mean(), abs=0.005)
    torchs_own = (
        "prior._target_=torch.distributions.Uniform",
        "+prior.low=[1,2]",
        "+prior.high=[2,4]",
    )
    np.testing.assert_allclose(make_task(*PRIOR, *torchs_own).prior.width, [1, 2], rtol=1e-3)


def test_an_outside_simulator_is_learnt_refined_and_read_from_a_log():
    estimator = bl.train(*SMALL, *LINE, "data.n_train=4000", "model.steps=300", "out=run")
    test = noisy_test_draws(estimator.task, 1, 0)
    exact_mv = 2 * 1.44 / np.sqrt(3 * 256)  # the sd of a fitted line's intercept
    assert estimator.sample(test.curves, 500, 0)[0, :, 0].std() < 0.4  # the prior's is 1.15
    assert estimator.refine(test.curves, 500, 0)[0, :, 0].std() == pytest.approx(exact_mv, rel=0.25)
    curves = bl.Curves(7000.0, np.linspace(4, 3, 256))
    log = xcel_lives.as_cycler_table(curves, estimator.task.simulator.protocol)
    life = bl.infer(log, estimator=estimator)
    life.save("read")
    assert life.results["drop_v_mean"][0] == pytest.approx(1.0, abs=0.0015)
    assert life.results["lli"].isna().all()


def test_an_edited_simulator_does_not_find_its_old_data(monkeypatch):
    shutil.copy(Path(__file__).with_name("odd_parts.py"), "edited.py")
    monkeypatch.syspath_prepend(Path.cwd())
    task = make_task(*LINE, "physics._target_=edited.straight_line")
    before = task.simulation_key()
    Path("edited.py").write_text(Path("edited.py").read_text().replace("7000.0", "6000.5 "))
    assert task.simulation_key() != before


def test_the_pybamm_example_has_a_factor_of_its_own():
    cell = ("cell.anode=graphite", "cell.cathode=nmc811", "cell.capacity_ah=5")
    own = (
        "physics._target_=examples.in_pybamm.WithSei",
        f"prior={ROOT / 'examples/sei_prior.yaml'}",
    )
    curves = make_task("physics=custom", *own, *cell).simulate(np.array([[5, 1.0], [400, 1.0]]))
    assert curves.ok.all()
    assert 0.02 < curves.voltage_v[0, 0, 1] - curves.voltage_v[1, 0, 1] < 0.2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model/encoder=custom model.encoder._target_=odd_parts.TooNarrow", "tensor [32, 9]"),
        ("model/head=custom model.head._target_=odd_parts.Unjoined", "event shape [6]"),
        ("model/head=custom model.head._target_=odd_parts.WithoutLoss", "no forward, and no loss"),
        ("+model.loss._target_=odd_parts.loss_of_each", "return a scalar"),
        ("+model.loss._target_=odd_parts.detached_loss", "no gradient"),
        ("+model.loss._target_=odd_parts.loss_of_two", "take (posterior, theta, observed)"),
        ("model/head=flow_matching +model.loss._target_=odd_parts.loss_of_each", "no density"),
        ("noise=custom noise._target_=odd_parts.bare_noise", "return observed"),
        ("noise=custom noise._target_=odd_parts.unseeded_noise", "the generator that it is given"),
        (f"{' '.join(PRIOR)} prior._target_=odd_parts.counts", "be continuous"),
        ("prior=custom prior.factors=[i0_a] prior._target_=odd_parts.box", "draw 1 values"),
        (f"{' '.join(LINE)} physics._target_=odd_parts.one_curve", "a curve for each draw"),
    ],
)
def test_a_broken_contract_is_named_before_anything_is_simulated(capsys, words, message):
    assert cli("train", *TINY, *words.split(), "data.cache_dir=cache", "out=run") == 2
    assert message in capsys.readouterr().err
    assert not list(Path().glob("cache/*.zarr"))


def test_odd_buffers_and_numpy_state_are_kept_and_an_unread_noise_is_named():
    words = (
        "model/encoder=custom", "model.encoder._target_=odd_parts.Masked", "model.steps=50",
        "noise=custom", "noise._target_=odd_parts.warm_noise",
    )  # fmt: skip
    with pytest.warns(bl.TrustWarning, match="temperature_k"):
        estimator = bl.train(*TINY, *words, "+callbacks.c._target_=odd_parts.Counts", "out=run")
    assert estimator.network.encoder.own.varies.any()
    with pytest.raises(bl.InputError, match=r"collections\.deque"):
        bl.train(*SMALL, "+callbacks.c={_target_:odd_parts.Counts,as_queue:true}", "out=other")


def test_early_stopping_and_flow_matching_resume_as_if_unbroken():
    never_better = "monitor:val_pe,min_delta:99,patience:4"
    stop = f"{{_target_:lightning.pytorch.callbacks.EarlyStopping,{never_better}}}"
    words = (
        "train", *TINY, "model/head=flow_matching", "model.encoder.blocks=1", "model.steps=1000",
        f"+callbacks.stop={stop}", "+callbacks.c._target_=odd_parts.Counts",
    )  # fmt: skip
    killed, whole = Path("killed").absolute(), Path("whole")
    kill_when((killed / "checkpoints/last.ckpt").exists, *words, f"out={killed}")
    for out in (killed, whole, whole):  # one that has stopped does not go on
        assert cli(*words, f"out={out}") == 0
        last = torch.load(out / "checkpoints/last.ckpt")
        assert last["global_step"] == 250
        assert list(last["callbacks"]["Counts"]["counts"]) == [5, 750]
    one, other = (run / "estimator/weights.safetensors" for run in (killed, whole))
    assert one.read_bytes() == other.read_bytes()
    with pytest.raises(bl.InputError, match="no density"):
        bl.load(whole).log_prob(bl.simulate(), np.ones(6))


def test_a_large_network_is_not_saved_at_every_round(monkeypatch):
    saved, save = [], checkpoints.Rounds.save
    monkeypatch.setattr(checkpoints, "SMALL_WEIGHTS", 10)
    monkeypatch.setattr(
        checkpoints.Rounds, "save", lambda self, t: saved.append(t.global_step) or save(self, t)
    )
    bl.train(*SMALL, "model.steps=150", "out=run")
    assert saved == [150]
    assert list(torch.load("run/checkpoints/best.ckpt")) == ["state_dict"]
