"""One life of four cycles, which the readers' tests spell in many ways."""

import warnings

import numpy as np
import pandas as pd
from helpers import FAULTS

import batfit_lab as bl
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.studies.sources import Group

LIVES = FAULTS / "lives"
PLAIN = pd.read_csv(LIVES / "plain_reference.csv")
CAPACITIES_AH = [2.0383, 1.9897, 1.94, 1.8897]


def with_warnings(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bl.TrustWarning)
        found = action()
    return found, " ".join(str(w.message) for w in caught if w.category is bl.TrustWarning)


def assert_is_plain(table):
    np.testing.assert_allclose(table[list(PLAIN)[1:]], PLAIN.iloc[:, 1:], atol=1e-6)
    np.testing.assert_allclose(table["time_s"], PLAIN["time_s"], rtol=2e-4, atol=1.5)


def saved(table, folder, name="log.csv", **options):
    table.to_csv(folder / name, index=False, **options)
    return folder / name


def cycles_of(*paths):
    def gathered():
        [logs] = Group(name_files(paths), Reading(), None).cells().values()
        return gather_logs("cell", logs).table()

    return with_warnings(gathered)
