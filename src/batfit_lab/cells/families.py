"""Families of cathodes: the mean of some built-in potentials, and the ways in which they differ.

A cathode that nobody named is fitted as a point in its family, so that alike cells get alike
potentials where a choice among the members would jump.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells import galleries
from batfit_lab.cells.chemistries import COUNTED_FROM_V, KEPT_LITHIUM, x_uncounted
from batfit_lab.cells.corrections import X, blurred

SLOPE_ABOVE_V = 1.5  # per unit of x, where a layered oxide is charged past COUNTED_FROM_V
SMOOTHING = 0.08  # in logit x. Some sources end abruptly, and a fit would stick on that corner.
SPREAD = 1.5  # so few members understate how much their family varies
SLOPING_SHARE = 0.05  # of a usual graphite anode: disordered carbon, or a trace of silicon
NICKEL_OXIDES = ("nmc111", "nmc532", "nmc622", "nmc811", "nca")


@dataclass(frozen=True)
class Family:
    like: str  # the built-in chemistry that lends it all but its potential
    share: float  # roughly, of the cells that are tested: its prior probability
    members: tuple[dict[str, float], ...] = ()  # each a mixture, by shares of capacity

    @cached_property
    def members_v(self) -> Array:
        return np.array([_mixture_v(each) for each in self.members])

    @property
    def mean_v(self) -> Array:
        return self.members_v.mean(axis=0)

    @property
    def differences_v(self) -> Array:
        """[members - 1, X]: principal components, each of one sd."""
        n = len(self.members)
        _, sizes, shapes = np.linalg.svd(self.members_v - self.mean_v, full_matrices=False)
        shapes *= np.sign(shapes @ np.exp(X))[:, None]  # LAPACKs differ in sign
        return (SPREAD * sizes[:, None] * shapes)[: n - 1] / np.sqrt(n - 1)


FAMILIES = {
    "nickel oxide": Family("nmc532", 0.5, tuple({name: 1.0} for name in NICKEL_OXIDES)),
    "nickel oxide with lmo": Family(
        "nmc532",
        0.1,
        tuple(
            {name: 1 - share, "lmo": share}
            for name, share in zip(NICKEL_OXIDES, (0.25, 0.65, 0.45, 0.35, 0.55), strict=True)
        ),
    ),
    "lco": Family("lco", 0.15),
    "lmo": Family("lmo", 0.05),
    "lfp": Family("lfp", 0.2),
}


def _mixture_v(shares: dict[str, float]) -> Array:
    """Over X, with COUNTED_FROM_V at x = KEPT_LITHIUM whatever zero its sources count from."""
    levels_v = np.linspace(COUNTED_FROM_V, 2.0, 5000)
    counted = np.zeros(len(levels_v))
    for name, share in shares.items():
        top = x_uncounted(name)
        x = np.interp(-levels_v, -galleries.shipped(name)(X), X)
        counted += share * (x - top).clip(0) / (1 - top)
    below_v = np.interp(X, KEPT_LITHIUM + (1 - KEPT_LITHIUM) * counted, levels_v)
    return blurred(below_v + SLOPE_ABOVE_V * (KEPT_LITHIUM - X).clip(0), SMOOTHING)


def usual_graphite_v() -> Array:
    """Over X. Most anodes hold more above the last step than the built-in graphite does."""
    levels_v = np.linspace(1.5, 0.0, 15_000)
    graphite, sloping = (
        np.interp(-levels_v, -galleries.shipped(name)(X), X)
        for name in ("graphite", "silicon_delithiation")
    )
    return np.interp(X, (1 - SLOPING_SHARE) * graphite + SLOPING_SHARE * sloping, levels_v)
