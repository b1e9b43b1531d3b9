"""What coarser P2D meshes save and cost, beside BATMODS-lite's curves. Use an idle machine."""

import timeit
from functools import partial

import numpy as np
from common import HERE, record

import batfit_lab as bl

MESHES = ((32, 32), (16, 8), (8, 4))  # cells through each electrode, and through the separator
ROUNDS = 9

results = {}
for path in sorted((HERE.parent / "tests/solvers/reference_curves").glob("p2d_*.npz")):
    reference = np.load(path)
    simulate = partial(
        bl.simulate,
        dict(zip(reference["names"], reference["theta"].T, strict=True)),
        protocol="discharge_c2" if "discharge" in path.stem else "charge_4c",
        threads=1,
    )
    runs = [
        partial(simulate, physics={"name": "p2d", "n_electrode": cells, "n_separator": between})
        for cells, between in MESHES
    ]
    errors_mv = [
        1e3 * np.abs(run().voltage_v[:, 0] - reference["voltage_v"]).mean(axis=1) for run in runs
    ]
    times_s = np.array([[timeit.timeit(run, number=1) for run in runs] for _ in range(ROUNDS)])
    ratios = np.median(times_s[:, :1] / times_s, axis=0)
    results[path.stem] = {
        str(mesh): {"times_as_fast": ratio, "error_mv": each.mean(), "worst_mv": each.max()}
        for mesh, ratio, each in zip(MESHES, ratios, errors_mv, strict=True)
    }
record("meshes", results)
