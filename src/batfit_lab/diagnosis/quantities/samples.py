"""A life's joint draws as a table, for the user's own questions."""

import numpy as np
import pandas as pd

from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.posterior.draws import Draws
from batfit_lab.diagnosis.quantities.modes import Modes
from batfit_lab.diagnosis.quantities.resistance import log_resistance


def sample_table(draws: Draws, results: pd.DataFrame, first: int | None) -> pd.DataFrame:
    """A row for each draw and cycle. Losses are since row `first`, or since the fresh cell."""
    rows, modes = np.arange(len(results)), Modes(draws.posterior, first)
    drawn = {mode: modes.drawn(mode, draws, rows) for mode in MAIN_MODES}
    drawn["resistance_ohm"] = np.exp(draws.of(log_resistance(draws.posterior), rows))
    return pd.DataFrame(
        {"draw": np.repeat(np.arange(draws.n), len(rows))}
        | {name: np.tile(results[name], draws.n) for name in ("file", "cycle")}
        | {name: each.T.ravel() for name, each in drawn.items()}
    )
