"""Cells, factors, protocols and the solvers that turn them into voltage curves."""
