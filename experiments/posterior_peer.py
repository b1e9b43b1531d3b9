"""sbi beside the flow: the same draws, noise and training time, on one core, in one run.

sbi gets that time for each of its settings. Its best on validation draws is the one tested.
"""

import time
import timeit

import numpy as np
import torch
from common import RUNS, batfit, metrics_of, record
from sbi.inference import NPE
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import FCEmbedding
from sbi.utils import BoxUniform
from sbi.utils.tracking import TensorBoardTracker
from torch.utils.tensorboard import SummaryWriter

import batfit_lab as bl
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.data.generation import ensure_data_set
from batfit_lab.data.noisy import TRAIN_STREAM
from batfit_lab.studies.config import load_config
from batfit_lab.studies.run import Plan

WORDS = ("model=flow", "data=comparison_discharge", "model.steps=3000")
N_CURVES, N_SAMPLES = 2000, 200
# The density, how many whitened principal components it reads, the batch and the learning rate.
SETTINGS = {
    "defaults": ("nsf", None, 200, 5e-4),
    "whitened_splines": ("nsf", 32, 512, 3e-3),
    "whitened_mixture": ("mdn", 32, 512, 3e-3),
}


class TimedNPE(NPE):
    """Stops on the clock, with a learning rate that falls to zero, which helps it."""

    def _converged(self, epoch: int, stop_after_epochs: int) -> bool:
        super()._converged(epoch, 10**9)
        if epoch == 0:
            self.began = time.perf_counter()
        left = 1 - (time.perf_counter() - self.began) / budget_s
        self.optimizer.param_groups[0]["lr"] = self.optimizer.defaults["lr"] * left
        return left <= 0


def flat(curves: bl.Curves) -> np.ndarray:
    return np.column_stack([10 * np.log(curves.t_end_s), curves.voltage_v[:, 0]])


def unit(theta: np.ndarray) -> np.ndarray:
    return (theta - task.prior.low) / task.prior.width


def train_peer(density: str, components: int | None, batch_size: int, rate: float) -> tuple:
    inputs = flat(task.observe(train.curves, 0, TRAIN_STREAM))
    mean, basis, shape = inputs.mean(axis=0), np.eye(inputs.shape[1]), {}
    if components:  # sbi scales each input by itself
        basis = np.linalg.eigh(np.cov(inputs.T))[1][:, -components:]
        shape = {"embedding_net": FCEmbedding(components, 48, 3, 128), "hidden_features": 64}

    def read(curves: np.ndarray) -> torch.Tensor:
        return torch.tensor((curves - mean) @ basis, dtype=torch.float32)

    prior = BoxUniform(torch.zeros(train.theta.shape[1]), torch.ones(train.theta.shape[1]))
    log = TensorBoardTracker(SummaryWriter(RUNS / "sbi"))
    trainer = TimedNPE(prior, posterior_nn(density, **shape), tracker=log, show_progress_bars=False)
    trainer.append_simulations(torch.tensor(unit(train.theta), dtype=torch.float32), read(inputs))
    network = trainer.train(training_batch_size=batch_size, learning_rate=rate)

    @torch.inference_mode()
    def draw(curves: bl.Curves, n: int) -> np.ndarray:
        """From its density itself, which is faster than through its posterior's rejection."""
        return network.sample((n,), read(flat(curves))).transpose(0, 1).numpy().clip(0, 1)

    return draw, min(trainer.summary["validation_loss"])


def tested(draw: object) -> dict[str, float]:
    starts = range(0, len(test), 100)
    means = np.concatenate([draw(test.curves[k : k + 100], N_SAMPLES).mean(axis=1) for k in starts])
    times_s = timeit.repeat(lambda: draw(test.curves[0], 1000), number=1, repeat=50)
    return {
        "pe": 100 * np.abs(means - unit(test.theta)).mean(),
        "one_curve_1000_samples_ms": 1e3 * np.median(times_s),
    }


torch.set_num_threads(1)
torch.manual_seed(0)
run, plan = batfit("train", "flow_beside_sbi", *WORDS), Plan.of(load_config("train", WORDS))
task, own, budget_s = plan.task, bl.load(run), metrics_of(run)["training_s"]
train = ensure_data_set(task, plan.options.data).load("train")
test = noisy_test_draws(task, N_CURVES, seed=1)
peers = {name: train_peer(*each) for name, each in SETTINGS.items()}
best = min(peers, key=lambda name: peers[name][1])
results = {
    "training_s": budget_s,
    "sbi_validation_loss": {name: loss for name, (_, loss) in peers.items()},
    "sbi": tested(peers[best][0]) | {"settings": best},
    "batfit_lab": tested(lambda curves, n: unit(own.draw(curves, n, None))),
}
record("posterior_peer", results)
