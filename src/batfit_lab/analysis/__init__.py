"""Metrics, ageing modes, attributions, figures and the report."""
