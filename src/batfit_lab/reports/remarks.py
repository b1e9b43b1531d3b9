"""What a user has said of some cells, and what else their report says besides the findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from batfit_lab.diagnosis.comparison.fading import Age
from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.history.labels import Label
from batfit_lab.diagnosis.history.reference import rows_for


@dataclass(frozen=True)
class Remarks:
    COMPARING: ClassVar = ("compare_at", "end_of_life", "capacity_ah")

    note: str = ""
    reference: pd.DataFrame | None = None
    reference_label: str = "reference"
    labels: dict[str, Label] = field(default_factory=dict)
    compare_at: Age = "throughput"
    end_of_life: float = 0.8  # the health at which a life ends
    capacity_ah: float | None = None  # nominal
    hints: Sequence[str] = ()
    failed: Mapping[str, str] = field(default_factory=dict)
    posteriors: Sequence[dict[str, Any]] = ()  # of a few cycles, from an estimator
    skipped: Mapping[str, Sequence[tuple[str, int, str]]] = field(default_factory=dict)

    def reference_for(self, cell: Findings, n_cells: int) -> pd.DataFrame | None:
        if self.reference is None:
            return None
        return rows_for(self.reference, set(cell.results["file"]), n_cells == 1)

    def describe(self) -> dict[str, Any]:
        """Of a fit's, which have no posteriors and skip nothing."""
        kept = ("note", "reference_label", "labels", "hints", "failed", *self.COMPARING)
        reference = None if self.reference is None else self.reference.to_dict("list")
        return {name: getattr(self, name) for name in kept} | {"reference": reference}

    @classmethod
    def restored(cls, described: Mapping[str, Any]) -> "Remarks":
        reference = described["reference"] and pd.DataFrame(described["reference"])
        labels = {file: Label(*each) for file, each in dict(described["labels"]).items()}
        own = {name: described[name] for name in ("note", "reference_label", "hints")}
        own["compare_at"] = "cycles"  # as a diagnosis was that does not say
        own |= {name: described[name] for name in cls.COMPARING if name in described}
        return cls(**own, reference=reference, labels=labels, failed=dict(described["failed"]))
