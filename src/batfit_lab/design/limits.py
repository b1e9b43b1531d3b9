"""What may be done to a diagnosed cell: no more than its life has shown that it can take."""

from dataclasses import dataclass

import numpy as np

from batfit_lab.cyclers.cycles import TURN_SHARE
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.fit.traces import Trace

KEPT_UP_SHARE = 0.1  # of what a cycle passes one way: a faster current that passes less is a blip
UNMEASURED_SHARE = 0.5  # of the fastest rate in one direction, where the other was never logged
# Every cell of the kind allows these windows, so a life of partial cycles may be tested over them.
SAFE_RANGE_V, FLAT_SAFE_RANGE_V = (3.0, 4.1), (2.8, 3.55)
PARTIAL_V = 0.15  # a life that stays so far inside such a limit was cycled in part
CHAMBER_RANGE_K, OTHER_K = (283.15, 318.15), 15.0  # what cells allow a charge in; from the life's


@dataclass(frozen=True)
class Limits:
    voltage_range_v: tuple[float, float]
    charge_a: float  # the fastest
    discharge_a: float
    surroundings_k: float  # the life's
    temperature_range_k: tuple[float, float]  # of the surroundings, for a test
    has_charges: bool

    @classmethod
    def of(cls, life: LifeFit) -> "Limits":
        posterior, traces = life.posterior, life.findings.traces
        charge_a, discharge_a = (max(_kept_up_a(each, way) for each in traces) for way in (1, -1))
        low_v, high_v = posterior.range_v
        is_flat = posterior.cell_type.model.has_flat_cathode
        safe_low_v, safe_high_v = FLAT_SAFE_RANGE_V if is_flat else SAFE_RANGE_V
        kelvin = posterior.rivals[0].surroundings_k
        reach_k = np.clip([kelvin - OTHER_K, kelvin + OTHER_K], *CHAMBER_RANGE_K)
        # A log that holds no temperature could not tell a diagnosis that it had changed.
        logged_k = life.findings.measured.get("mean_temperature_k")
        if logged_k is None or logged_k.isna().all():
            reach_k[:] = kelvin
        return cls(
            (
                safe_low_v if low_v > safe_low_v + PARTIAL_V else round(low_v, 2),
                safe_high_v if high_v < safe_high_v - PARTIAL_V else round(high_v, 2),
            ),
            charge_a or UNMEASURED_SHARE * discharge_a,
            discharge_a or charge_a,
            kelvin,
            (float(reach_k[0]), float(reach_k[1])),
            has_charges=charge_a > 0,
        )


def _kept_up_a(trace: Trace, way: float) -> float:
    """The fastest current that a cycle keeps up in this direction, or 0 if it only pulses there."""
    passed_ah, spans_s = way * np.diff(trace.charge_ah), np.diff(trace.time_s)
    own = (passed_ah > 0) & (spans_s > 0)
    if passed_ah[own].sum() <= TURN_SHARE * np.ptp(trace.charge_ah):
        return 0.0
    currents_a = 3600 * passed_ah[own] / spans_s[own]
    quantile = np.quantile(
        currents_a, 1 - KEPT_UP_SHARE, weights=passed_ah[own], method="inverted_cdf"
    )
    return float(quantile)
