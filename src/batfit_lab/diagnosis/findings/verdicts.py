"""Whether to believe a cycle's numbers. Programs go by the code, and people read the reason."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple


class Verdict(StrEnum):
    """As results.csv spells them, the gravest first."""

    GAP = "gap in log"
    OTHER_CELL = "another cell"
    INSTRUMENT = "changed instrument"
    UNBALANCED = "unbalanced current"
    WRONG_CHEMISTRY = "wrong chemistry"
    OUTSIDE = "outside training data"
    POOR_FIT = "poor fit"
    UNCONVERGED = "not converged"
    EDGE = "edge of prior"
    OK = "ok"


USABLE = (Verdict.OK, Verdict.EDGE)


class Objection(NamedTuple):
    verdict: Verdict
    reason: str


def judged(objections: Sequence[Objection]) -> tuple[str, str]:
    """The gravest verdict, and the reasons for all of them."""
    ranked = sorted(objections, key=lambda each: list(Verdict).index(each.verdict))
    return (ranked[0].verdict if ranked else Verdict.OK).value, "; ".join(r for _, r in ranked)
