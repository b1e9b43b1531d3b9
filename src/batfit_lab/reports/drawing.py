"""What all figures share. They are made without pyplot, so need no display and keep no state."""

import base64
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from batfit_lab.base.files import atomic

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#777777",
)  # fmt: skip
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, GREY)
DPI = 110


def grid(
    n_rows: int, n_columns: int, size: tuple[float, float] = (3.6, 2.8), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes [n_rows, n_columns], each about `size` inches."""
    figure = Figure((size[0] * n_columns, size[1] * n_rows), layout="constrained")
    axes = figure.subplots(n_rows, n_columns, squeeze=False, **options)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panels(n: int, size: tuple[float, float] = (3.0, 2.3)) -> tuple[Figure, list[Any]]:
    n_columns = min(n, max(3, math.ceil(math.sqrt(n))))
    figure, axes = grid(math.ceil(n / n_columns), n_columns, size)
    for spare in axes.flat[n:]:
        spare.remove()
    return figure, list(axes.flat[:n])


def literal(text: object) -> str:
    """A user's text as a label: not maths, and not hidden by a leading underscore."""
    return str(text).replace("$", r"\$").lstrip("_")


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=DPI)


def save_all(figures: Mapping[str, Figure], out: Path, replacing: Iterable[str] = ()) -> list[Path]:
    """Earlier figures that match a pattern of `replacing` go, unless they were drawn again."""
    paths = [out / "figures" / f"{name}.png" for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        save(figure, path)
    for pattern in replacing:
        for stale in set((out / "figures").glob(f"{pattern}.png")) - set(paths):
            stale.unlink()
    return paths


def data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
