"""Priors, noise, and the simulated data sets that training reads."""
