"""Optuna studies: their definitions, storage, trials and summaries."""
