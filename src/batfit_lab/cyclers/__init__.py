"""Cycler files: their formats, reading them, and finding the curves in them."""
