"""Fitting the zoned model to measured cycles: its data, values, errors, priors and optimiser."""
