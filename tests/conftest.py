import os
import tempfile
from itertools import product

# The test processes share two cores; numba keeps both, for the tests of threads.
for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from filelock import FileLock  # noqa: E402
from helpers import SHARED_DATA, TINY, cli, without_figures, without_panels  # noqa: E402

# Slow files go first, so that the test processes end together. One takes test_infer, which compiles
# the fit's kernels. The others have files that need none of those until that is done.
SLOWEST = (
    "test_infer", "test_clusters", "test_sweeps", "test_whole_life", "test_any_protocol",
    "test_training", "test_cell_types", "test_measured_like", "test_warming", "test_aged_cell",
    "test_designs", "test_extending", "test_contracts", "test_dashboards", "test_baseline",
    "test_matrix", "test_checks", "test_report", "test_fit",
    "test_heat", "test_posterior", "test_attribution", "test_own_cells", "test_commands",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    rank = {name: k for k, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))


@pytest.fixture
def no_panels():
    with without_panels():
        yield


@pytest.fixture
def no_figures():
    with without_figures():
        yield


@pytest.fixture(scope="session")
def common_folder(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def _own_cache(common_folder):
    os.environ["BATFIT_LAB_CACHE"] = str(common_folder / "cache")
    for name in ("WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        os.environ[name] = tempfile.mkdtemp(dir=common_folder)


@pytest.fixture(scope="session")
def trained(common_folder):
    """Train a named run once, whichever test process asks first."""

    def train(name, *words):
        out = common_folder / name
        with FileLock(common_folder / f"{name}.lock"):
            if not (out / "metrics.json").exists():
                assert cli("train", *TINY, *words, f"out={out}") == 0
        return out

    return train


@pytest.fixture(scope="session")
def flow_run(trained):
    return trained(
        "flow", "data.n_train=8000", "data.n_test=400", "model.steps=700", "model.batch_size=256"
    )


@pytest.fixture(scope="session")
def dual_run(trained):
    task = ("data=xcel", "physics=spm", "prior=li_conserving", "noise=measured")
    return trained("dual", *task, "data.n_train=8000", "model.steps=500", "model.batch_size=256")


@pytest.fixture(scope="session")
def surrogate_run(trained):
    return trained(
        "surrogate",
        "model=surrogate",
        "data.n_train=8000",
        "data.n_test=400",
        "model.steps=1000",
        "model.batch_size=1024",
    )


@pytest.fixture(scope="session")
def lives():
    from batfit_lab.diagnosis.simulated_life import ageing, simulate_life

    return [simulate_life(ageing(12, *each)) for each in ((0.15, 0.07, 0.12), (0.1, 0.12, 0.03))]


@pytest.fixture(scope="session")
def two_lives(common_folder, lives):
    """The output of `diagnose` on two cells of a type and a file that is none."""
    out = common_folder / "two_lives"
    with FileLock(common_folder / "two_lives.lock"):
        if not (out / "report.html").exists():
            files = [common_folder / name for name in ("=one.csv", "<img src=x>.csv", "notes.csv")]
            for file, life in zip(files, lives, strict=False):
                life.log.to_csv(file, index=False)
            files[2].write_text("nothing,to,see")
            words = ("anode=graphite", "cathode=nmc811", "same_type=true")
            assert cli("diagnose", *files, *words, f"out={out}") == 0
    return out


@pytest.fixture(scope="session")
def stored_life(common_folder):
    """Diagnose a named life once, whichever test process asks first."""
    import batfit_lab as bl

    def diagnose(name, source, **options):
        with FileLock(common_folder / f"{name}.lock"), without_figures():
            if not (common_folder / name / "report.html").exists():
                bl.diagnose(source(), **options).save(common_folder / name)
        return bl.load_life(common_folder / name)

    return diagnose


@pytest.fixture(scope="session")
def first_life(stored_life, lives):
    return stored_life("first_life", lambda: lives[0].log, anode="graphite", cathode="nmc811")


@pytest.fixture(scope="session")
def matrix_folder(common_folder, first_life):
    """Three conditions of two cells, of which two are the same. Each log stops in a charge."""
    from batfit_lab.diagnosis.simulated_life import ageing, simulate_life

    logs, out = common_folder / "matrix_logs", common_folder / "matrix"
    losses = {"cool": (0.06, 0.061), "also cool": (0.061, 0.059), "hot": (0.16, 0.162)}
    with FileLock(common_folder / "matrix.lock"), without_figures():
        if not (out / "report.html").exists():
            logs.mkdir(exist_ok=True)
            rows = ["file,name,condition,T"]
            for k, (name, n) in enumerate(product(losses, (0, 1))):
                factors = ageing(3, losses[name][n], 0.03, 0.03)
                factors = {factor: each[[0, 1, 2, 2]] for factor, each in factors.items()}
                log = simulate_life(factors, k, "zones", np.array([1, 150, 300, 301])).log
                log = log[: (log["cycle"] == 301).argmax() + 150]
                log.to_csv(logs / f"cell_0.{k}C.csv", index=False)
                rows.append(f"cell_0.{k}C,{name} {n + 1},{name},{45 if name == 'hot' else 25}")
            (logs / "cells.csv").write_text("\n".join(rows))
            words = (f"cell_type={common_folder / 'first_life'}", "threads=1", f"out={out}")
            assert cli("diagnose", logs, *words) == 0
    return out


@pytest.fixture(scope="session")
def discharges_life(stored_life, lives):
    def log():
        return lives[0].log.query("current_a < 0")

    return stored_life("discharges_life", log, anode="graphite", cathode="nmc811")


@pytest.fixture(scope="session")
def blend_life(stored_life):
    from batfit_lab.cells.description import build_cell
    from batfit_lab.diagnosis.simulated_life import CELL, ageing, simulate_life

    def log():
        cells = [build_cell(CELL | {"anode": "graphite_silicon"})] * 3
        return simulate_life(ageing(3, 0.1, 0.05, 0.05), physics="zones", cells=cells).log

    return stored_life("blend_life", log, anode="graphite_silicon", cathode="nmc811")


@pytest.fixture
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the measured files are not in ../shared/data")
    return SHARED_DATA
