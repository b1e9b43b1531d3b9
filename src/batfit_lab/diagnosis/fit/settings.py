"""All that tunes the fit, with the reason for each value.

The fit takes one `FitSettings`. To try another value, or to see what the search did:

    >>> settings = FitSettings(errors=ErrorSettings(least_repeats=5), trace=FitTrace())
    >>> whole_life.alone(settings, history, Electrodes())
    >>> settings.trace.table()

How far each value of a state may move is a column of the table in `celltypes/parameters.py`.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd


@dataclass(frozen=True)
class ErrorSettings:
    """Of the likelihood in `errors.py`. The first five are relative to a cycle's own error."""

    at_rest: float = 0.7
    per_c_rate: float = 1.0  # the model's overpotentials are rougher than its potentials
    per_slope_v: float = 0.2  # on a steep part, a little charge out of place is many mV
    end_slope_v: float = 2.0  # at ends steeper than this, the potentials are least known too
    at_start: float = 8.0  # the model starts at rest, and the cell may not have
    settling_s: float = 200.0  # in which that unknown past is forgotten
    correlation_length: float = 0.08  # along the curve, of which a whole discharge is about 1.5
    length_per_c_rate: float = 0.2  # a change of current changes the error too
    most_correlation: float = 0.97  # the rest is the logger's noise
    # In sd. Heavier tails would let the fit give up on steep ends, and multiply its false minima.
    tails_from: float = 1.5
    eased_from_v: float = 0.1  # beyond this, a residual has run up an electrode's wall
    # Of `residuals.py`: a discharge's knee is this share of it before its end, and so many V wide.
    knee_share: float = 0.08
    knee_width_v: float = 0.06
    first_error_v: float = 0.01  # before any residual has been seen
    least_error_v: float = 5e-4  # the solver and the tables are no better than this
    one_way_error_v: float = 1e-3  # in its place, for charges or discharges alone
    scored_from_v: float = 2e-4  # no logger tells smaller errors apart
    odd_cycle: float = 2.0  # times the usual error: past this, a cycle counts for less and less
    # The same model error comes back in every cycle, so this many points tell as much as one.
    least_repeats: float = 2.5
    repeats_double_at_v: float = 2.8e-3  # of the mean residual: twice what simulated lives leave
    poor_repeats: float = 6.25  # a misfit that asks for more has the search made again
    most_repeats: float = 20.0  # with more, a poor fit would sink back into its prior
    cycles_in_a_life: int = 12  # however densely it is logged: its cycles share their errors
    check_ups_in_a_life: int = 4  # likewise
    faulty_share: float = 1e-3  # how much a cycle counts whose charge is not known

    def repeats_at(self, misfit_v: float) -> float:
        """The `repeats` that suit a fit with this mean residual."""
        misfit = misfit_v / self.repeats_double_at_v
        return float(min(self.least_repeats * (1 + misfit**4), self.most_repeats))


@dataclass(frozen=True)
class PriorSettings:
    """Of the beliefs in `priors.py` and `starts.py`."""

    degrees: float = 12.0  # of Student's t, which keeps a sudden change if the data insist on it
    usual_series_v: float = 0.02  # the drop at 1C over tabs, leads and films
    # All of a cell's lithium came in its cathode. Formation and storage can only have taken some.
    most_lithium_sd: float = 0.03
    bend_per_capacity_bend: float = 1.0  # lithium may bend as sharply as the measured capacity
    # An electrode is expected to lose this share of what the capacity does. Were it 0, a loss that
    # the voltage hardly shows would sit at the very edge of its range, and leave it by a jump.
    material_per_fade: float = 0.5
    # Of a flat cathode's usual change over life. No voltage shows its size, so left free it would
    # soak up whatever else the model lacks.
    flat_cathode_share: float = 0.2
    counting_sd: float = 0.005  # of the charge that a cycle passes: sensor error and side reactions
    least_start_sd: float = 0.005  # in capacities, since a cycle does not start at true rest
    same_start_sd: float = 0.005  # of the cathode's content, over a life of like starts
    # Likewise of a flat cathode's at the end of a charge, which a slower cell reaches sooner.
    same_top_sd: float = 0.015
    top_per_c_rate: float = 0.05
    start_slope_v: float = 1.2  # per capacity: the most that a rest voltage falls near full charge
    resistance_growth_v: float = 0.25  # at 1C over a life: a loaded first voltage may fall so far
    usual_fade: float = 0.25  # over a life, which is no sign of another start
    near_full_v: float = 0.1  # a charged cell may relax this far below its limit
    from_fresh: float = 0.5  # of each value's life_sd: a cell may have aged before its log began


@dataclass(frozen=True)
class OptimiserSettings:
    """Of Levenberg and Marquardt's method. At a damping of 1, a step of one reach costs ½."""

    first_damping: float = 3.0
    least_damping: float = 0.01
    most_damping: float = 1e6
    easing: float = 0.3  # of the damping, after a step that went well
    stiffening: float = 5.0  # and after one that did not
    steps_per_jacobian: int = 5  # a Jacobian costs ten times as much as a step
    max_retries: int = 5
    max_extrapolations: int = 2  # each doubles the way of the last two iterations
    surprise: float = 2.0  # a cycle whose cost is this far above the prediction is damped alone
    settled_error: float = 0.01  # a relative change in the errors' size
    settled_loss: float = 0.01  # a change in a loss that nobody would mind
    settling_iterations: int = 3  # over which that change is taken
    # A cost creeps on long after the losses stand still. They do if they change by less than the
    # first over those iterations, and the tolerance is then larger by the second.
    still_loss: float = 7e-4
    still_tolerance: float = 2.0
    stalled_gain: float = 30.0  # times the tolerance: a promised gain that is worth having


class Stage(NamedTuple):
    """One run of the optimiser."""

    max_iterations: int
    tolerance: float  # in the cost, for data that count in full
    least_error_v: float = 0.0  # errors are taken to be at least this large
    data_weight: float = 1.0  # below 1 the problem is smoother, and nearer to its prior
    # Whether the losses must stand still too. In a flat valley a fit may gain next to nothing for a
    # few iterations, and then move on by five points.
    until_still: bool = False


class Start(NamedTuple):
    """A first guess, held to a balance of the electrodes that differs so from the usual one."""

    anode: float = 0.0  # in the logarithm of its size
    lithium: float = 0.0  # in the cathode's size
    tail: float = 0.0  # the warp of a built-in anode's steep end: negative is broader
    # Half the logarithm by which the anode's kinetics are faster than the cathode's. The voltage
    # shows little more than their sum, so a fit keeps to the side that it began on.
    kinetics: float = 0.0
    firmness: float = 5.0  # how much more than usual the guess is held to it
    is_annealed: bool = False  # whether it begins on the smooth problems of `annealing`


@dataclass(frozen=True)
class SearchSettings:
    """Of the multi-start in `search.py` and `finishing.py`."""

    n_cycles: int = 4  # enough to show ageing, and few enough for a dozen starts
    # Neither kind of start finds every life's best fit. A less likely cathode gets the first two.
    starts: tuple[Start, ...] = (
        Start(firmness=1.0),
        Start(anode=0.25, tail=-0.7, is_annealed=True),
        Start(is_annealed=True),
        Start(anode=0.25, tail=-0.7, kinetics=1.0),
        Start(anode=-0.1, tail=-0.4, kinetics=-0.5),
        Start(anode=0.2, lithium=0.1, kinetics=1.0),  # the cathode ends the discharge
    )
    annealing: tuple[Stage, ...] = (Stage(4, 0.3, 0.005, 0.1), Stage(3, 0.3, 0.003, 0.3))
    # Errors start large, so that the potentials' broad shapes settle before their fine steps pull.
    stages: tuple[Stage, ...] = (Stage(7, 0.3, 0.005), Stage(10, 0.2, 0.0015), Stage(12, 0.1, 7e-4))
    n_going_on: tuple[int, ...] = (4, 3, 3)  # after each stage, beside the best of another anode
    # With the zoned model, on all the studied cycles. A smoother problem first eases that change.
    placing: Stage = Stage(4, 0.3)  # of the new cycles, before they may pull on the type
    probing: tuple[Stage, ...] = (Stage(4, 0.3, data_weight=0.3), Stage(8, 0.3))
    # In place of that, for a large misfit. The first is run until the start is forgotten, so that
    # every start in one valley then follows the same way in.
    funnelling: tuple[Stage, ...] = (
        Stage(16, 0.1, data_weight=0.3),
        Stage(6, 0.1, data_weight=0.55),
        Stage(6, 0.3),
    )
    settling: Stage = Stage(12, 0.015, until_still=True)
    settling_rounds: int = 8  # after each, fits that have met go on as one
    # With a large misfit each cycle roughens the valley of the losses in its own way, and a fit of
    # a few stops a few points from where a like fit would. So it ends on many, worth as much.
    n_closely: int = 28
    closely_worth: int = 8
    smoothing: Stage = Stage(8, 0.1, data_weight=0.5)
    after_swap: Stage = Stage(8, 0.05)  # of the kinetics: enough to show if that is deeper
    unlearning: Stage = Stage(8, 0.1)  # of the cycles that a check hides
    rich_silicon: float = 1 / 3  # of the anode's capacity: with more, its potential is set freer
    abrupt_silicon: float = 2.0  # the warp of its steep end that such a fit is also begun from
    hopeless_score: float = 0.6  # a start so far behind the best does not catch up
    same_loss: float = 0.01  # two starts have met if no loss differs by more,
    same_inventory: float = 0.05  # no inventory's logarithm,
    same_kinetics: float = 1.5  # and not `kinetic_balance`, on which the margin to plating hangs
    max_families: int = 3  # of cathodes, that are fitted
    plausible_ratio: float = 2.5  # a family is, if its first guess costs under this times
    plausible_cost: float = 8.0  # the best one's, plus this
    own_offset_v: float = 0.005  # the sd of the difference of two half-cell curves' levels
    built_in_offset_v: float = 0.03  # and of two built-in potentials'
    max_cells: int = 6  # that a shared type is learnt from
    cycles_of_each: int = 5  # but for the first cell
    # The model lacks most below this, so such cells do not teach a type that has warmer ones.
    cold_k: float = 286.0


@dataclass(frozen=True)
class RivalSettings:
    """Of the weights in `weighing.py`."""

    # What tells two fits apart is their smooth misfit, which has about this many features.
    independent_errors: float = 15.0
    # Against graphite alone. About a third of cells have silicon, but its dozen further values also
    # soak up whatever else the model lacks, which is worth a factor of several by chance alone.
    silicon_odds: float = 0.05
    same_loss: float = 0.02  # rivals whose losses are this near count as one minimum
    least_weight: float = 0.05  # of the best one's. It is taken off all, so none leaves by a jump.
    named_weight: float = 0.1  # other electrodes that have more are named in the report


@dataclass(frozen=True)
class TrackSettings:
    """Of reading a life through a known type, in `track.py`."""

    guessing: Stage = Stage(6, 0.05, 0.005)  # each first guess starts gently
    settling: Stage = Stage(30, 0.05)
    following: Stage = Stage(20, 0.2)  # of all of a life's cycles at once
    held_share: float = 1e-3  # of each value's reach: how firmly a state that is known is held
    guessed_losses: tuple[float, ...] = (0.0, 0.08, 0.2)  # of lithium, that first guesses try
    mostly_pieces: float = 0.6  # of a life's cycles: with more, it is also tried with a past
    least_past: float = 0.02  # in capacities: pieces with room for less start from rest
    first_point_v: float = 0.003  # of error in a piece's first point, that costs 1 in its log odds
    outlier_ratio: float = 4.0  # a cell is not of the type if its error is this times the type's,
    outlier_v: float = 0.003  # and at least this
    other_k: float = 10.0  # a life so far beyond its type's temperatures updates a copy of it
    looser: float = 2.0  # times its sds, since what the model lacks there is not what it lacked
    updating: tuple[Stage, ...] = (Stage(8, 0.1, data_weight=0.3), Stage(30, 0.03))


@dataclass(frozen=True)
class HeatSettings:
    """Of learning from a logged temperature, in `heat.py`."""

    probe_lag_s: float = 20.0  # of a thermocouple under tape,
    probe_lag_sd: float = 1.0  # and the sd of its logarithm
    entropy_sd_v_k: float = 1.5e-4  # of each electrode's dU/dT
    entropy_widths: tuple[float, float] = (0.08, 0.2)  # in x: graphite's has steps, an oxide's few
    least_error_k: float = 0.2  # a chamber holds no better,
    error_share: float = 0.05  # and the balance misses this share of a cycle's rise
    independent_errors: float = 8.0  # in each cycle
    error_margin: float = 1.5  # then they are this times what is left, since the fit hides some,
    least_scale: float = 0.1  # and at least this share of the first guess
    own_share: float = 0.5  # of that rise: the sd of a cycle's first rise, and of its surroundings
    least_sd: float = 0.1  # of the heat capacity's and cooling's logarithms: neither is constant


@dataclass
class FitTrace:
    """What the optimiser did, for whoever has to mend a fit."""

    rows: list[dict[str, Any]] = field(default_factory=list)

    def table(self) -> pd.DataFrame:
        """A row for each iteration of each start, with its cost, error, damping and last losses."""
        return pd.DataFrame(self.rows)


@dataclass(frozen=True)
class FitSettings:
    errors: ErrorSettings = ErrorSettings()
    priors: PriorSettings = PriorSettings()
    heat: HeatSettings = HeatSettings()
    optimiser: OptimiserSettings = OptimiserSettings()
    search: SearchSettings = SearchSettings()
    rivals: RivalSettings = RivalSettings()
    track: TrackSettings = TrackSettings()
    threads: int = 1
    trace: FitTrace | None = None
