"""A test matrix's answer, in sentences and as tables of text."""

from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.diagnosis.comparison.conditions import Matrix
from batfit_lab.diagnosis.comparison.fading import level_column
from batfit_lab.diagnosis.quantities.fade import CAUSES
from batfit_lab.diagnosis.quantities.modes import MODES
from batfit_lab.reports.words import listed, rounded

TITLES = MODES | {
    "capacity": "capacity left",
    "throughput_ah": "throughput",
    "resistance_growth": "resistance growth",
}
AGES = {
    "cycles": "In cycle {}",
    "throughput": "After {} Ah of throughput",
    "time": "After {} hours",
}
MAX_NAMED, MAX_PAIRS_SHOWN = 8, 300


def answer(matrix: Matrix) -> str:
    """Which condition ages its cells fastest, by how much, and how sure that is."""
    ranked, aligned = matrix.conditions.dropna(subset=matrix.measure), matrix.aligned
    if aligned.age == "health" and np.isnan(aligned.reached):
        return "No cell has a measured health to be compared at. Leave out compare_at."
    if len(ranked) < 2 or np.isnan(aligned.reached):
        return ""
    fastest, slowest = ranked.iloc[0], ranked.iloc[-1]
    if aligned.age == "health":
        text = (
            f"To fall to a health of {1 - aligned.reached:.1%} took the least throughput for "
            f"{_named(fastest['condition'])}, {rounded(fastest['throughput_ah'])} Ah, and the most "
            f"for {_named(slowest['condition'])}, {rounded(slowest['throughput_ah'])} Ah."
        )
    else:
        age = AGES[aligned.age].format(rounded(aligned.reached))
        kind = "measured" if matrix.is_measured else "fitted"
        text = (
            f"{age}, {_named(fastest['condition'])} has the least {kind} capacity left, "
            f"{100 * fastest['capacity']:.1f} %, and {_named(slowest['condition'])} the most, "
            f"{100 * slowest['capacity']:.1f} %."
        )
    pairs = matrix.differences[matrix.differences["quantity"] == matrix.measure]
    if pairs["low"].isna().all():
        return f"{text} With no replicates, nothing tells that from the scatter between cells."
    n_real, why = pairs["differs"].sum(), "by more than the replicates' scatter explains"
    if len(pairs) == 1:
        return f"{text} They {'differ' if n_real else 'do not differ'} {why}."
    return f"{text} Of {len(pairs):,} pairs of conditions, {n_real or 'none'} differ {why}."


def real_differences(matrix: Matrix) -> list[str]:
    """For each condition: the next one that it really differs from, by how much, and why."""
    ranks, found = matrix.conditions.set_index("condition"), []
    for name, own in matrix.differences.groupby("a", sort=False):
        measured = own[(own["quantity"] == matrix.measure) & own["differs"]]
        if (real := measured if len(measured) else own[own["differs"]]).empty:
            continue
        other = real["b"].iloc[0]
        pair = own[own["b"] == other].set_index("quantity")
        text = f"{_named(name)} {_fades(pair.iloc[0], matrix.measure)} {_named(other)}"
        found.append(f"{text}{_why(pair[1:], ranks.loc[name], ranks.loc[other], len(measured))}.")
    return found[:MAX_NAMED]


def _named(condition: str) -> str:
    return f"“{condition}”"


def _fades(row: Any, measure: str) -> str:
    if not row["differs"]:
        return "fades no faster, as far as can be told, than"
    scale, unit = (100, "points more capacity") if measure == "capacity" else (1, "Ah")
    value, most, least = (-scale * row[each] for each in ("difference", "low", "high"))
    if measure == "capacity":
        return f"has lost {value:.1f} ({least:.1f} to {most:.1f}) {unit} than"
    return f"took {rounded(value)} ({rounded(least)} to {rounded(most)}) {unit} less than"


def _why(fitted: pd.DataFrame, one: Any, other: Any, fades_faster: int) -> str:
    """The modes that really differ. Failing those, the fit's best guess is given as one."""
    modes = [
        f"{abs(100 * value):.1f} points {'more' if value > 0 else 'less'} {_in_a_sentence(name)}"
        for name, value in fitted["difference"][fitted["differs"]].items()
    ]
    if modes:
        return f", {'with' if fades_faster else 'but has'} {listed(modes)}"
    more_ah = [one[f"fade_{cause}_ah"] - other[f"fade_{cause}_ah"] for cause in CAUSES]
    if np.isnan(more_ah).any():
        return ""
    cause = list(CAUSES.values())[np.argmax(more_ah)]
    return f". The fit puts most of that down to {cause}, but no mode differs for sure"


def _in_a_sentence(name: str) -> str:
    title = TITLES[name]
    return title if title.isupper() else title[0].lower() + title[1:]


def conditions_table(matrix: Matrix) -> pd.DataFrame:
    """By the headings that are shown. Columns with nothing in them are left out."""
    table, pairs = matrix.conditions, matrix.differences
    real = pairs[(pairs["quantity"] == matrix.measure) & pairs["differs"]]
    rank_of = table.set_index("condition")["rank"].astype(str)
    slower = real["b"].map(rank_of).groupby(real["a"]).agg(", ".join)

    def whole(numbers: pd.Series) -> list[str]:
        return ["" if np.isnan(each) else f"{each:,.0f}" for each in numbers]

    def banded(name: str) -> list[str]:
        ends = table[[name, f"{name}_low", f"{name}_high"]].to_numpy()
        return [_banded(name, *each) for each in ends]

    shown = {
        "rank": table["rank"],
        "condition": table["condition"],
        "cells": [
            f"{n}" if n == of else f"{n} of {of}"
            for n, of in table[["compared", "cells"]].to_numpy()
        ],
        TITLES[matrix.measure]: banded(matrix.measure),
        "really faster than rank": [slower.get(name, "") for name in table["condition"]],
        **{TITLES[name]: banded(name) for name in pairs["quantity"].unique()[1:]},
        f"{matrix.level:.0%} in cycle": whole(table[level_column("cycle", matrix.level)]),
        "knee in cycle": whole(table["knee_cycle"]),
    }
    return without_empty_columns(pd.DataFrame(shown))


def differences_table(matrix: Matrix) -> pd.DataFrame:
    """A row for each pair, with a star where it really differs."""
    pairs = matrix.differences.dropna(subset="low")
    texts = [
        _banded(*row[["quantity", "difference", "low", "high"]]) + " ★" * row["differs"]
        for _, row in pairs[: MAX_PAIRS_SHOWN * pairs["quantity"].nunique()].iterrows()
    ]
    shown = pairs[: len(texts)].assign(text=texts, quantity=pairs["quantity"].map(TITLES))
    wide = shown.pivot_table("text", ["a", "b"], "quantity", "first", fill_value="", sort=False)
    return wide.reset_index().rename(columns={"a": "this condition", "b": "less this one"})


def _banded(name: str, value: float, low: float, high: float) -> str:
    scale, form, unit = (1, ",.0f", "Ah") if name == "throughput_ah" else (100, "z.1f", "%")
    band = "" if np.isnan(low) else f" ({scale * low:{form}} to {scale * high:{form}})"
    return "" if np.isnan(value) else f"{scale * value:{form}} {unit}{band}"


def without_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, table.astype(bool).any()]
