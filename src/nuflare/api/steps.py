"""The steps from a sampler to a result, which positions, stacks, follow-ups and lists all take."""

from collections.abc import Callable
from pathlib import Path

from nuflare.analysis.neutrinos.fitted_spectrum import spectrum_summary
from nuflare.analysis.neutrinos.sampler import NeutrinoSampler
from nuflare.analysis.pipeline.calibrated_intervals import check_calibration, with_calibrated_intervals
from nuflare.analysis.pipeline.durations import burst_durations
from nuflare.analysis.pipeline.engine import Engine, check_trial_options
from nuflare.analysis.pipeline.experiment import Experiment, Findings
from nuflare.analysis.pipeline.findings import Description, Detail
from nuflare.analysis.pipeline.light_curves import equal_edges, rows_between
from nuflare.analysis.pipeline.limits import LimitFinder
from nuflare.analysis.pipeline.model_check import distrust
from nuflare.analysis.pipeline.sampler import Request, Sampler, SignalModel
from nuflare.analysis.pipeline.sensitivity import NeverPasses
from nuflare.analysis.pipeline.spectrum_scan import scan_columns
from nuflare.detector.signal.injection import MOST_EVENTS
from nuflare.errors import check_limit, require
from nuflare.flares.maximizers.base import Fit
from nuflare.options import FitOptions, JointOptions, LimitOptions, part_of
from nuflare.results.records import FitRecord, Tested
from nuflare.results.trials import TrialTable, check_mergeable, with_new_trials
from nuflare.settings import Settings
from nuflare.trials.runner import Execution, check_trials
from nuflare.units.names import SECONDS_PER_DAY
from nuflare.units.times import duration_in

USUAL_SIGNAL_TRIALS = 200  # for each number of events, which gives a limit to about 5%
_FEWEST_FOR_A_LIMIT = 20  # trials


def check_limit_options(options: LimitOptions) -> None:
    check_trial_options(options)
    if options["signal_trials"]:
        check_trials(options["signal_trials"], options["seed"], least=_FEWEST_FOR_A_LIMIT)
    injected = options["inject"]
    require(injected >= 0 and injected % 1 == 0, "the number of injected events must be whole, and 0 or more")
    check_limit("injected events", injected, MOST_EVENTS)


def findings(sampler: Sampler, options: FitOptions, model_check: bool = True) -> Findings:
    """Fit and describe the data, with calibrated intervals if those are asked for."""
    simulations = options["calibrate_intervals"]
    if simulations:
        check_calibration(simulations, sampler.hypothesis)
    found = Experiment(sampler).findings(Detail(options["intervals"] or bool(simulations), model_check=model_check))
    if not simulations:
        return found
    return with_calibrated_intervals(found, sampler, int(simulations), options["seed"], Execution.of(options))


def add_light_curves(result: FitRecord, sampler: Sampler, fit: Fit, bins: object, unit: str) -> None:
    """Add a fit's blocks with the burst's duration, and the light curve in bins of that length if one is given."""
    if not fit.blocks and bins is None:
        return
    source = sampler.source_odds(fit)
    result.settings |= source.settings
    result.warnings += source.notes
    if bins is not None:
        result.settings["bins"] = width = duration_in(bins, unit, "the length of the bins")
        result.bins = rows_between(source, equal_edges(fit.likelihood.model.exposure.span, width), sampler.origin)
    if fit.blocks:
        result.blocks = rows_between(source, fit.blocks.edges, sampler.origin)
    if fit.blocks and fit.likelihood.peaks:
        durations = burst_durations(sampler.counts(fit), fit.likelihood.peaks, fit.likelihood.series.n_total)
        result.counted_durations, notes = durations
        result.warnings += notes


def add_spectrum(
    result: Tested, sampler: NeutrinoSampler, described: Description, seconds: float | None = None
) -> None:
    """Add the best flare's contours, band and scan. Its flux is its fluence over `seconds`, if those are given."""
    if not (scan := described.scan):
        return
    scan, flare, context = scan._replace(seconds=seconds or scan.seconds), described.flares[0], sampler.context
    is_steady = flare.shape == "steady" and scan.seconds > 0.999 * context.sample.exposure.span * SECONDS_PER_DAY
    result.spectrum = spectrum_summary(scan, context.sample, context.spectrum, sampler.emission(flare), is_steady)
    result.spectrum_scan = scan_columns(scan)
    if not context.spectrum.has_index:
        del result.spectrum_scan["gamma"]


def _extended_trials(engine: Engine, path: Path, settings: Settings, seed: int, count: int) -> TrialTable:
    """Return the trials in a file, after adding to it those of this seed that it lacks."""
    stored = TrialTable.read(path) if path.exists() else None
    require(stored or count, f"{path} does not exist yet; give --trials to fill it")
    if stored:
        check_mergeable(stored, settings, [])
    first = int(stored.trial[stored.seed == seed].max(initial=-1)) + 1 if stored else 0
    if stored and first >= count:
        return stored
    new = engine.table(seed, range(first, count), None, settings)
    # Read again: another run may have added its own meanwhile.
    table = with_new_trials(TrialTable.read(path), new) if path.exists() else new
    table.save(path)
    return table


def add_trials(
    result: Tested,
    sampler: Sampler,
    given: Settings,
    identity: Callable[[], Settings],
    signal: SignalModel | None = None,
) -> None:
    """Add the p-value to a result, and with a `signal` the limits. `identity` gives all that a trial depends on."""
    options = part_of(JointOptions, given)
    if not (options["trials"] or options["stored_trials"]):
        return
    seed, trials = options["seed"], int(options["trials"])
    with Engine(sampler, Execution.of(options), identity) as engine:
        signal_trials = int(options["signal_trials"] or 0)
        if signal and signal_trials:
            LimitFinder(engine, signal, signal_trials, seed).expect(trials, options["discovery"])
        stored = None
        if path := options["stored_trials"]:
            of_the_run = ("trials", "seed", "signal_trials", "inject_gamma")
            settings = {name: value for name, value in identity().items() if name not in of_the_run}
            result.settings["stored_trials"] = str(path)
            stored = _extended_trials(engine, Path(path), settings, seed, trials)
        reason = distrust(result.model_check)
        result.significance, result.background = engine.p_value(result.ts, options, reason, stored)
        if not (signal and signal_trials):
            return
        if len(null := engine.first_statistics) < _FEWEST_FOR_A_LIMIT:
            result.warnings += (f"An upper limit needs at least {_FEWEST_FOR_A_LIMIT} trials.",)
            return
        if sampler.trials_hold_flare:
            quiet = sampler.without_flares(Experiment(sampler).fit())
            engine = engine.enter_context(Engine(quiet, Execution.of(options), identity))
            null = engine.statistics("flare-free", Request(seed, range(len(null))))
        try:
            limits = LimitFinder(engine, signal, signal_trials, seed).limits(null, result.ts, options["discovery"])
            result.thresholds, result.curves, result.assumed, notes = limits
        except NeverPasses:
            notes = ["There is no upper limit: too often, even 10,000 signal events would not pass the data."]
        result.warnings += tuple(notes)
