"""A diagnosis's main figures, as PNG files that are named after their cells."""

from collections.abc import Sequence
from pathlib import Path

from batfit_lab.diagnosis.comparison.conditions import Matrix
from batfit_lab.diagnosis.history.labels import bare_name
from batfit_lab.reports import cell_plots, drawing, matrix_plots
from batfit_lab.reports.remarks import Remarks

MAX_CELLS, MAX_GROUPINGS = 12, 4  # each takes a second or more, and the report has them all
MAX_LETTERS = 50


def write(out: Path, matrix: Matrix, remarks: Remarks) -> None:
    aligned = matrix.aligned
    if has_several := len(aligned.fadings) > 1:
        further = list(aligned.groupings)[1:-1][:MAX_GROUPINGS]
        figures = {"modes": matrix_plots.together(aligned)}
        figures["differentials"] = matrix_plots.differentials(aligned)
        for name, stem in zip(further, file_stems(further), strict=True):
            figures[f"by_{stem}"] = matrix_plots.together(aligned, name)
        drawing.save_all(figures, out)
    stems = file_stems([each.name for each in aligned.labels[:MAX_CELLS]])
    for fading, stem in zip(aligned.fadings, stems, strict=False):
        reference = remarks.reference_for(fading.cell, len(aligned.fadings))
        figures = cell_plots.of_findings(fading.cell, reference, remarks.reference_label)
        ending = f"_{stem}" * has_several
        drawing.save_all({name + ending: each for name, each in figures.items()}, out)


def file_stems(names: Sequence[str]) -> list[str]:
    """Safe on any file system, and all different even where case does not count."""
    stems: dict[str, str] = {}
    for name in names:
        letters = (each if each.isalnum() or each in ".-" else "_" for each in bare_name(name))
        stem = "".join(letters).strip("._")[:MAX_LETTERS] or "cell"
        while stem.lower() in stems:
            stem += f"_{len(stems) + 1}"
        stems[stem.lower()] = stem
    return list(stems.values())
