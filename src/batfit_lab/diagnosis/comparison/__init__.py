"""Cells side by side: how each faded, and which conditions age them faster, and why."""
