"""Trained estimators, their correction with the physics, the MCMC baseline and trust checks."""
