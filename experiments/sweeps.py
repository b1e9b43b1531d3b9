"""The two-core searches, whose winners became regimes."""

from common import sweep

for name in ("cnpe_small", "surrogate_small"):
    sweep(name)
