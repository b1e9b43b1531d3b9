"""How a cell has aged: modes, fits and verdicts. Nothing here draws."""
