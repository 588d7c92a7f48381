"""Every option of the analyses, once: its type, its default and its meaning.

The public functions take their keywords and their documentation from here, and the command its flags and its help.
The docstring of a group is its title in `--help`.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypedDict, TypeVar, cast

if TYPE_CHECKING:
    from distributed import Client

    from nuflare.files import PathLike
    from nuflare.units.angles import AngleLike
    from nuflare.units.times import DurationLike, DurationRange, MomentLike, TimeRange

SIGMA_RANGE, GAMMA_RANGE = (5.0, 300.0), (1.0, 4.0)  # the paper's


class Option(NamedTuple):
    default: object
    form: str | None  # what follows its flag; see `cli/flags.py`. With None, only Python takes it.
    meaning: str


class FlareOptions(TypedDict, total=False):
    """The flare and its search"""

    method: Annotated[str, Option("global", "NAME", "global (the best flare), em, em-published or brute-force.")]
    flares: Annotated[int | str, Option(1, "K|auto", "Fit at most so many flares, or as many as are significant.")]
    shape: Annotated[
        str,
        Option("gaussian", "NAME", "gaussian; box; pulse: a Gaussian rise and an exponential decay; or blocks: any."),
    ]
    sigma_range: Annotated[
        "DurationRange | None",
        Option(
            None,
            "DURATION, each end",
            "The range of a Gaussian's σ, a box's length, or a pulse's rise and decay. A number is in the unit of the "
            "times; 64ms has its own. By default 5 to 300 days for neutrinos. For a list, a quarter of the shortest "
            "time that holds five events, to half the span.",
        ),
    ]
    statistic: Annotated[
        str, Option("plain", "NAME", "plain; penalised, by 2 ln(σ / livetime); or marginal, over μ and ln σ.")
    ]
    threshold: Annotated[float, Option(1.0, "NUMBER", "For brute force, the least S/B of a box's edges; 0 for none.")]
    false_alarm: Annotated[
        float, Option(0.01, "NUMBER", "The chance of an auto flare, or of an edge between blocks, in steady data.")
    ]


class FixedOptions(TypedDict, total=False):
    """A fixed profile, or a period"""

    mu: Annotated["MomentLike | None", Option(None, "TIME", "With sigma, fix a Gaussian at this time.")]
    sigma: Annotated["DurationLike | None", Option(None, "DURATION", "Fix the flare's width.")]
    box: Annotated["TimeRange | None", Option(None, "START STOP", "Fix a window of constant emission.")]
    light_curve: Annotated[object, Option(None, "FILE", "Follow this light curve, above a threshold that is fitted.")]
    max_lag: Annotated["DurationLike", Option(0.0, "DURATION", "Also fit a lag behind it, up to this either way.")]
    filter: Annotated[str | None, Option(None, "NAME", "The light curve's filter. By default the best sampled.")]
    period: Annotated["DurationLike | None", Option(None, "DURATION", "Fit a flare in phase, which has this period.")]
    epoch: Annotated["MomentLike | None", Option(None, "TIME", "The time of phase 0. By default the data's start.")]


class TimeRangeOptions(TypedDict, total=False):
    """The data that are used"""

    time_range: Annotated[
        "TimeRange | None", Option(None, "START STOP", "Use only this part of the data, for the background too.")
    ]


class ExcludeOptions(TypedDict, total=False):
    """The data that are used"""

    exclude: Annotated[
        "Iterable[MomentLike]", Option((), "TIME, repeated", "Leave out the event at each time, such as an alert's.")
    ]


class NeutrinoOptions(TimeRangeOptions, total=False):
    """Spectrum and detector"""

    gamma: Annotated[float | None, Option(None, "NUMBER", "Fix the spectral index.")]
    gamma_range: Annotated[tuple[float, float], Option(GAMMA_RANGE, "NUMBER, each end", "The spectral index's range.")]
    spectrum: Annotated[
        object,
        Option(
            "power-law",
            "NAME",
            "power-law; cutoff; log-parabola; or a model: a table with an energy and dnde or e2dnde. Python also takes "
            "dN/dE in 1 / (GeV cm² s) as a function of GeV.",
        ),
    ]
    cutoff: Annotated[object, Option(None, "ENERGY", "The E_c of exp(−E / E_c), such as 100TeV. A number is in GeV.")]
    curvature: Annotated[float | None, Option(None, "NUMBER", "The β of a log-parabola, E^−(γ + β ln(E / 1 TeV)).")]
    extension: Annotated["AngleLike", Option(0.0, "ANGLE", "The Gaussian σ of a source of finite size.")]
    psf_model: Annotated[str, Option("rayleigh", "NAME", "rayleigh, or table: the release's point-spread function.")]
    background: Annotated[
        str, Option("auto", "NAME", "auto or seasonal: as the data vary over the year and the azimuth; or constant.")
    ]


class HypothesisOptions(FlareOptions, FixedOptions, NeutrinoOptions, total=False):
    """A fixed profile, or a period"""

    steady: Annotated[bool, Option(False, "", "Fit a source that never changes.")]


class SearchOptions(HypothesisOptions, ExcludeOptions, total=False):
    """The flare and its search"""

    null: Annotated[
        str,
        Option("background", "NAME", "What TS and p are against: background; or steady, a source that never changes."),
    ]


class RunOptions(TypedDict, total=False):
    """Running and output"""

    jobs: Annotated[int | None, Option(None, None, "Threads. By default all cores.")]
    client: Annotated["Client | str | None", Option(None, None, "Run the trials on this Dask client or address.")]
    checkpoint: Annotated["PathLike | None", Option(None, None, "A folder from which an interrupted call resumes.")]
    progress: Annotated[bool, Option(False, None, "Show progress bars.")]


class SeededOptions(RunOptions, total=False):
    seed: Annotated[int, Option(0, None, "The seed of all random numbers.")]


class TrialOptions(SeededOptions, total=False):
    """Trials and limits"""

    trials: Annotated[int, Option(0, "N", "Background trials for the p-value.")]
    tail_trials: Annotated[
        int | None,
        Option(None, "N", "Importance-sampled trials, for a p-value too small to count. By default as needed."),
    ]


class CalibrationOptions(TypedDict, total=False):
    """Trials and limits"""

    calibrate_intervals: Annotated[
        int, Option(0, "N", "Simulate the best fit so often, and scale the intervals to hold it in 68% of them.")
    ]


class FitOptions(TrialOptions, CalibrationOptions, total=False):
    """The light curve"""

    bins: Annotated["DurationLike | None", Option(None, "DURATION", "Also give a light curve in bins of this length.")]
    intervals: Annotated[bool, Option(True, None, "Also find 68% profile-likelihood intervals.")]


class LimitOptions(TrialOptions, total=False):
    """Trials and limits"""

    signal_trials: Annotated[
        int | None, Option(None, "N", "Trials for each number of signal events in a limit: 200, or 0 for no limit.")
    ]
    discovery: Annotated[bool, Option(False, "", "Also find the discovery potentials.")]
    inject: Annotated[int, Option(0, "N", "Add so many simulated signal events to the data.")]


class SignalProfileOptions(TypedDict, total=False):
    """The simulated signal"""

    inject_mu: Annotated[
        "MomentLike | None", Option(None, "TIME", "The signal's centre. By default as fixed, or random.")
    ]
    inject_sigma: Annotated["DurationLike | None", Option(None, "DURATION", "Simulate a Gaussian of this width.")]
    inject_duration: Annotated["DurationLike | None", Option(None, "DURATION", "Simulate a box of this length.")]
    inject_rise: Annotated["DurationLike | None", Option(None, "DURATION", "Simulate a pulse of this rise.")]
    inject_decay: Annotated["DurationLike | None", Option(None, "DURATION", "The decay of that pulse.")]


class SignalSpectrumOptions(TypedDict, total=False):
    """The simulated signal"""

    inject_gamma: Annotated[float | None, Option(None, "NUMBER", "The signal's index. By default gamma, or else 2.")]


class SignalOptions(SignalProfileOptions, SignalSpectrumOptions, total=False): ...


class SensitivityOptions(SeededOptions, total=False):
    """Trials and limits"""

    trials: Annotated[int, Option(20_000, "N", "Background trials.")]
    signal_trials: Annotated[int, Option(1000, "N", "Trials for each number of signal events.")]
    by_decade: Annotated[bool, Option(True, "", "Also find the sensitivity in each decade of energy.")]


class ListOptions(
    FlareOptions, FixedOptions, TimeRangeOptions, FitOptions, LimitOptions, SignalProfileOptions, total=False
):
    """Background and exposure"""

    uptime: Annotated[
        object, Option(None, "FILE", "Live intervals: start, stop. By default a file's own, or the events' span.")
    ]
    background: Annotated[
        object,
        Option(
            "auto",
            "NAME",
            "constant; off-source, which follows the events that are not the source's; smooth, which is fitted with "
            "the flares; or a table of the rate. With auto, it is off-source where a position or probabilities allow "
            "that, or else follows the exposure.",
        ),
    ]
    exposure: Annotated[
        object, Option(None, "FILE", "The acceptance: (time, value) or (start, stop, value) rows, or Fermi's FT2 file.")
    ]
    dead_time: Annotated[
        "DurationLike | None",
        Option(None, "DURATION", "After each event. By default the mission's, where it is known."),
    ]
    n_total: Annotated[float | None, Option(None, "N", "The events in all, if those of no weight are left out.")]


class ReadingOptions(TypedDict, total=False):
    """Reading tables"""

    columns: Annotated[list[str] | None, Option(None, "A,B,…", "Names for all of the table's columns, in order.")]
    time_format: Annotated[str | None, Option(None, "NAME", "mjd, jd, spreadsheet or a unit, for times without one.")]
    time_epoch: Annotated[str | None, Option(None, "TIME", "The times' zero: a date, an MJD, fermi, gps or unix.")]
    angle_unit: Annotated[str | None, Option(None, "NAME", "deg or rad, for angles that have no unit.")]
    encoding: Annotated[str | None, Option(None, "NAME", "The code page of a text table that is not Unicode.")]


class TableOptions(ReadingOptions, ListOptions, total=False):
    """Which events count, and how much"""

    time_column: Annotated[str | None, Option(None, "NAME", "A name, or a number from 1. By default a usual name.")]
    weight_column: Annotated[str | None, Option(None, "NAME", "The column of S/B. By default a usual name, or none.")]
    probability_column: Annotated[str | None, Option(None, "NAME", "The column of source probabilities.")]
    ra_column: Annotated[str | None, Option(None, "NAME", "With a position, the column of RA.")]
    dec_column: Annotated[str | None, Option(None, "NAME", "With a position, the column of Dec.")]
    odds: Annotated[bool, Option(False, "", "The source is silent between flares: weight by p / (1 - p).")]
    psf: Annotated["AngleLike | None", Option(None, "ANGLE", "The σ of directions. By default the mission's, or 0.1°.")]
    radius: Annotated["AngleLike | None", Option(None, "ANGLE", "Fit only the events this close to the position.")]
    energy_range: Annotated[
        tuple[object, object] | None, Option(None, "LOW HIGH", "In the table's unit, or such as 100MeV or 30chan.")
    ]
    keep_spikes: Annotated[bool, Option(False, "", "Keep a counter's spikes of under 100 µs, which particles make.")]
    steady_part: Annotated[str, Option("fitted", "NAME", "fitted beside the flares; or counted, as in release 0.1.")]


class SourceListOptions(TypedDict, total=False):
    """The list of sources"""

    window: Annotated[
        "tuple[DurationLike, DurationLike] | None",
        Option(None, "FROM TO", "Counted from each source's own time. By default the table's own windows."),
    ]
    time_column: Annotated[str | None, Option(None, "NAME", "The column of the sources' times; or DATE,TIME for two.")]
    columns: Annotated[list[str] | None, Option(None, None, "Names for all of the table's columns, in order.")]
    angle_unit: Annotated[str | None, Option(None, None, "deg or rad, for angles that have no unit.")]
    encoding: Annotated[str | None, Option(None, None, "The code page of a text table that is not Unicode.")]


class JointOptions(NeutrinoOptions, ExcludeOptions, LimitOptions, SignalSpectrumOptions, total=False):
    """Trials and limits"""

    stored_trials: Annotated[
        "PathLike | None", Option(None, "FILE", "Use the background trials in this file too, and add the new ones.")
    ]
    keep_alert_events: Annotated[bool, Option(False, "", "Keep the events at the times and places of alerts.")]


class StackOptions(SourceListOptions, JointOptions, CalibrationOptions, total=False):
    """The list of sources"""

    decay: Annotated["DurationLike | None", Option(None, "DURATION", "An exponential decay from each source's time.")]
    steady: Annotated[bool, Option(False, "", "Ignore the table's times.")]
    weight_column: Annotated[str | None, Option(None, "NAME", "The column of weights. By default all are equal.")]
    weights_are: Annotated[str, Option("flux", "NAME", "flux; or fluence, whatever the length of the window.")]
    distance_column: Annotated[str | None, Option(None, "NAME", "The column of distances, for weights of 1/d².")]


class FollowUpOptions(JointOptions, total=False):
    """The window of time"""

    time: Annotated["MomentLike | None", Option(None, "TIME", "An MJD or a date. By default the map's.")]
    window: Annotated["tuple[DurationLike, DurationLike]", Option(("-500s", "500s"), "FROM TO", "From that time.")]


class CatalogOptions(SourceListOptions, SearchOptions, SeededOptions, total=False):
    """Positions and trials"""

    trials: Annotated[int, Option(1000, "N", "Scrambled skies, which give the local and the post-trial p-values.")]
    region_step: Annotated["AngleLike", Option(0.4, "ANGLE", "The step between positions in an alert's error region.")]


class ScanOptions(HypothesisOptions, SeededOptions, total=False):
    """Positions and trials"""

    radius: Annotated["AngleLike | None", Option(None, "ANGLE", "Scan only this far around the given position.")]
    dec_range: Annotated["tuple[AngleLike, AngleLike]", Option((-90.0, 90.0), "ANGLE, each end", "The range of Dec.")]
    hotspots: Annotated[int, Option(30, "N", "How many of the hottest spots to refine off the grid and list.")]
    calibration_trials: Annotated[int, Option(2000, "N", "Trials for each 3° of Dec, which give the local p-values.")]
    trials: Annotated[int, Option(0, "N", "Scrambled skies for the post-trial p-value.")]


# Where one analysis has another default than the rest.
_OWN_DEFAULTS: dict[type, dict[str, object]] = {
    ListOptions: {"intervals": False},
    StackOptions: {"trials": 1000},
    FollowUpOptions: {"trials": 1000},
}
_Options = TypeVar("_Options", bound=Mapping[str, object])
_Function = TypeVar("_Function", bound=Callable[..., object])


@cache
def options_of(group: type) -> dict[str, Option]:
    own_defaults = _OWN_DEFAULTS.get(group, {})
    options = {name: hint.__metadata__[0] for name, hint in group.__annotations__.items()}
    return {name: option._replace(default=own_defaults.get(name, option.default)) for name, option in options.items()}


@cache
def _defaults(group: type) -> dict[str, object]:
    return {name: option.default for name, option in options_of(group).items()}


def with_defaults(group: type[_Options], given: Mapping[str, object]) -> _Options:
    """Return a value for every option of the group. Any other keyword is a TypeError, as in a plain function."""
    defaults = _defaults(cast(type, group))
    chosen = {**defaults, **given}
    if len(chosen) > len(defaults):
        raise TypeError(f"got an unexpected keyword argument {list(chosen)[len(defaults)]!r}")
    return cast(_Options, chosen)


def part_of(group: type[_Options], options: Mapping[str, object]) -> _Options:
    """Return those of the options that belong to the group, with its defaults for the rest."""
    return with_defaults(group, {name: options[name] for name in group.__annotations__ if name in options})


def takes(group: type) -> Callable[[_Function], _Function]:
    """Spell out a function's `**options` in its signature, and at the end of the Parameters in its docstring."""

    def spell_out(function: _Function) -> _Function:
        options = options_of(group)
        signature = inspect.signature(function)
        named = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=options[name].default) for name in options
        ]
        function.__signature__ = signature.replace(parameters=named + keywords)  # type: ignore[attr-defined]
        entries = "".join(f"\n{name}\n{textwrap.indent(option.meaning, '    ')}" for name, option in options.items())
        before, heading, after = inspect.cleandoc(function.__doc__ or "").partition("\n\nReturns\n")
        function.__doc__ = before + entries + heading + after
        return function

    return spell_out
