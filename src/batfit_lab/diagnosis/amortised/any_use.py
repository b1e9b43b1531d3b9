"""Any log through an estimator for any protocol: each piece alone, to the table of `diagnose`."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.log import Log
from batfit_lab.data.any_task import AnyTask
from batfit_lab.diagnosis.amortised import piece_fit
from batfit_lab.diagnosis.amortised.fixed_protocol import Inferred, Sampling, factor_columns
from batfit_lab.diagnosis.amortised.piece_fit import Fitted
from batfit_lab.diagnosis.amortised.sample_checks import TOO_SPARSE, edges, is_too_sparse
from batfit_lab.diagnosis.findings import findings
from batfit_lab.diagnosis.findings.findings import Baseline
from batfit_lab.diagnosis.findings.results import Evidence, assemble
from batfit_lab.diagnosis.findings.verdicts import Objection, Verdict, judged
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.history.pieces import as_paths, gather_pieces
from batfit_lab.diagnosis.posterior import unmodelled, window
from batfit_lab.diagnosis.posterior.laplace import CovarianceRoot, Source
from batfit_lab.diagnosis.posterior.posterior import Posterior, Rival
from batfit_lab.diagnosis.quantities.modes import MAX_PRIOR_SHARE, modes_in
from batfit_lab.inference.estimator import Estimator
from batfit_lab.solvers.port import LANES
from batfit_lab.solvers.simulator import default_threads

PRIOR_SAMPLES = 4096
OUTLIER_SHARE = 0.5  # of a cell's pieces: if more are fitted poorly, the rest fit by chance
SAYS_LITTLE = "these pieces say little of it. `batfit-lab evaluate` shows which would say more"


class PieceReader:
    def __init__(
        self, estimator: Estimator, task: AnyTask, options: Sampling, threads: int | None = None
    ) -> None:
        self.estimator, self.task, self.options = estimator, task, options
        self.cell_type, self.threads = self.task.cell_type, threads or default_threads()
        theta = self.task.prior.sample(PRIOR_SAMPLES, np.random.default_rng(0))
        self.in_prior, self.n_read = self.task.states(theta), 0

    def read(
        self,
        name: str,
        logs: Mapping[str, Log],
        ages: Mapping[str, int] | None,
        baseline_for: Callable[[int], Baseline],
    ) -> Inferred:
        history = gather_pieces(name, logs, ages, self.cell_type)
        baseline, numbers = baseline_for(len(history.records)), history.table()["cycle"].to_numpy()
        findings.first_row(name, numbers, numbers, baseline.first_cycle)  # refused before the work
        self.n_read += len(numbers)
        self.options.check_size(self.n_read, len(self.cell_type.fresh))
        paths = as_paths(history, self.cell_type)
        samples = self.estimator.draw(paths, self.options.n_samples, self.options.seed)
        pairs = zip(self.task.beyond_ranges(paths), history.cycles, strict=True)
        beyond = [reason or self._sparseness(cycle) for reason, cycle in pairs]
        fitted = self.fit(history, samples)
        verdicts = self._judged(fitted, samples, beyond)
        factors = self.cell_type.factors(fitted.drawn)
        samples = np.stack([factors[name] for name in self.estimator.names], axis=-1)
        life = assemble(self._evidence(history, fitted, verdicts), baseline)
        results = life.findings.results.assign(**factor_columns(self.estimator.names, samples))
        advice = {
            mode: f"{mode} is unresolved: {SAYS_LITTLE}"
            for mode in modes_in(results)
            if (results[f"{mode}_status"] == "unresolved").any()
        }
        notes = [self._note(), *life.findings.notes]
        found = replace(life.findings, results=results, advice=advice, notes=notes)
        return Inferred(found, {}, samples, replace(life, findings=found))

    def _evidence(self, history: History, fitted: Fitted, verdicts: pd.DataFrame) -> Evidence:
        """Each piece's samples are taken as a Gaussian. They hold the type's uncertainty too."""
        cell_type, whole = self.cell_type, Part.of(history, np.arange(len(fitted.states)))
        apart = fitted.drawn - fitted.states[:, None]
        of_states, n_values = piece_fit.roots(apart.mT @ apart / apart.shape[1]), apart.shape[-1]
        shared, fresh = (np.zeros((n, n_values)) for n in (cell_type.model.n_shared, n_values))
        root = CovarianceRoot(of_states, shared, fresh, np.full(n_values, Source.CELL_NOISE))
        if not self.options.refine:  # a refined piece's samples hold this already
            ageing = unmodelled.ageing_root(cell_type, fitted.states, 0 * whole.ages)
            root = root.preceded_by(ageing.scaled(cell_type.facts.widening))
        root = root.preceded_by(unmodelled.other_electrode_root(cell_type, fitted.reaction_ratios))
        root = root.preceded_by(unmodelled.unseen_root(cell_type, len(apart)))
        # One piece does not say where its cell is full, so that stays its type's.
        range_v = window.widest_range_v(cell_type, history.voltage_range_v)
        rival = Rival(cell_type, 1.0, fitted.states, root, range_v, np.zeros(len(root.sources)))
        posterior = Posterior(cell_type, fitted.states, whole.ages, whole.rows, (rival,), True)
        drawn_ah, in_prior_ah = map(cell_type.inventories_ah, (fitted.drawn, self.in_prior))

        def is_informed(mode: str, first: int | None) -> Array:
            has_learnt = drawn_ah[mode].std(axis=1) <= MAX_PRIOR_SHARE * in_prior_ah[mode].std()
            return has_learnt & (first is None or has_learnt[first])

        by_level = np.tile(unmodelled.anode_level_v(cell_type.model), (len(apart), 1))
        lowest_v = Jacobian(fitted.lowest_anode_v, fitted.lowest_anode_by_state, by_level)
        return Evidence(history, posterior, fitted.traces, verdicts, [lowest_v], is_informed)

    def fit(self, history: History, samples: Array) -> Fitted:
        """As many pieces at a time as the solver has lanes."""
        drawn, prior_sd = self.task.states(samples), self.in_prior.std(axis=0)

        def some(first: int) -> Fitted:
            rows = np.arange(first, min(first + LANES, len(drawn)))
            given = self.cell_type, Part.of(history, rows), drawn[rows], prior_sd
            if self.options.refine:
                return piece_fit.refined(*given, np.random.default_rng([self.options.seed, first]))
            return piece_fit.checked(*given)

        parts, label = [], "Refining" if self.options.refine else "Checking"
        with (
            ThreadPoolExecutor(self.threads) as pool,
            console.progress(label, len(drawn)) as advance,
        ):
            for part in pool.map(some, range(0, len(drawn), LANES)):
                parts.append(vars(part))
                advance(len(part.states))
        joined: dict[str, Any] = {
            name: np.concatenate([each[name] for each in parts]) for name in parts[0]
        }
        joined["traces"] = list(joined["traces"])
        return Fitted(**joined)

    def _sparseness(self, cycle: WholeCycle) -> str:
        """The network sees lines between the rows. The fit sees the rows alone, and needs few."""
        passed_ah = np.append(0.0, np.cumsum(np.abs(np.diff(cycle.log.charge_ah[cycle.rows]))))
        is_sparse = is_too_sparse(passed_ah, cycle.log.voltage_v[cycle.rows], self.task.noise)
        return f"{TOO_SPARSE}: add refine=true" if is_sparse and not self.options.refine else ""

    def _judged(self, fitted: Fitted, samples: Array, beyond: list[str]) -> pd.DataFrame:
        errors_mv = np.array([each.mean_error_mv for each in fitted.traces])
        limit_mv = self.options.max_fit_error_mv
        is_poor = ~(errors_mv <= limit_mv) if limit_mv else fitted.is_poor
        inside = [not each for each in beyond]
        is_outlier = sum(inside) > 1 and is_poor[inside].mean() > OUTLIER_SHARE
        is_inventory = at.is_inventory(len(self.cell_type.fresh))
        inventories = [
            n for n, place in self.cell_type.ageing_factors.items() if is_inventory[place]
        ]

        def objections(row: int) -> list[Objection]:
            outside = [beyond[row], *edges(samples[row], self.task.prior, inventories)]
            found = [Objection(Verdict.OUTSIDE, each) for each in outside if each]
            if is_outlier:
                reason = "most of its pieces fit this type poorly: diagnose it alone"
                found.append(Objection(Verdict.OTHER_CELL, reason))
            elif is_poor[row]:
                reason = f"the fit is {errors_mv[row]:.1f} mV off, far more than for its type"
                found.append(Objection(Verdict.POOR_FIT, reason))
            if fitted.is_moving[row]:
                found.append(Objection(Verdict.UNCONVERGED, "refinement did not converge"))
            return found

        verdicts, reasons = zip(*(judged(objections(k)) for k in range(len(beyond))), strict=True)
        return pd.DataFrame({"voltage_mae_mv": errors_mv, "verdict": verdicts, "reason": reasons})

    def _note(self) -> str:
        how = "and then fitted" if self.options.refine else "and corrected by a short fit"
        return f"Each piece is read on its own by a network for {self.task.in_words}, {how}."
