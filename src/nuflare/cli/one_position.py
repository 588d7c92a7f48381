"""Commands on one event list or one position."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import nuflare
from nuflare.cli.app import Run, command, say
from nuflare.cli.options import Data, Position
from nuflare.errors import InputError, require
from nuflare.options import (
    FitOptions,
    HypothesisOptions,
    SearchOptions,
    SensitivityOptions,
    SignalOptions,
    TableOptions,
)
from nuflare.settings import Settings

_LONG_RUN = 2000  # trials from which a search keeps a checkpoint


def _search(data: Data, position: Position, hypothesis: SearchOptions) -> "nuflare.FlareSearch":
    source = position.required()
    return nuflare.FlareSearch(data.open(source), source, **hypothesis)


@command
def demo(
    hypothesis: HypothesisOptions,
    run: Run,
    trials: Annotated[int, Option(metavar="N", help="Background trials.")] = 1000,
) -> None:
    """Find a simulated five-event flare among 21,000 events.

    \b
    Example: nuflare demo --out out/
    """
    from nuflare.paper.examples import FLARE, SOURCE, example_data

    search = nuflare.FlareSearch(example_data(run.seed), SOURCE, **hypothesis)
    result = search.fit(trials=trials, **run.execution(trials > _LONG_RUN))
    result.settings["injected"] = {name: getattr(FLARE, name) for name in ("n_events", "mu", "sigma", "gamma")}
    truth = f"{FLARE.n_events} events around MJD {FLARE.mu:g}, σ = {FLARE.sigma:g} days, spectral index {FLARE.gamma:g}"
    run.deliver(result, f"Simulated: 11 years of background, and a flare of {truth}.\n\n")


@command
def fit(
    tables: Annotated[list[Path], Argument(metavar="TABLE...", help="Event lists: text, FITS, ECSV, VOTable, npy, …")],
    position: Position,
    options: TableOptions,
    run: Run,
) -> None:
    """Fit flares in any event list.

    \b
    Example: nuflare fit run1.fits run2.fits --ra 83.63 --dec 22.01 --trials 1000
    """
    run.deliver(nuflare.fit_table(tables, source=position.optional(), **run.arguments(options, options["trials"] > 0)))


@command
def search(data: Data, position: Position, hypothesis: SearchOptions, options: FitOptions, run: Run) -> None:
    """Search neutrino data for flares from one position.

    \b
    Example: nuflare search txs2018 --source "TXS 0506+056" --trials 10000 --out out/
    """
    is_quick = (hypothesis["method"], hypothesis["flares"]) == ("global", 1)
    long = options["trials"] > (_LONG_RUN if is_quick else 0)
    run.deliver(_search(data, position, hypothesis).fit(**run.arguments(options, long)))


def _deliver_trials(trials: "nuflare.Trials", run: Run, path: Path | None, of_data: Settings) -> None:
    import numpy as np

    if path:
        trials.save(path)
        say(f"Wrote {path}")
    levels = {f"{share:g}": float(np.quantile(trials.ts, share)) for share in (0.5, 0.9, 0.99)}
    record = {"kind": "trials", "trials": len(trials), "seeds": np.unique(trials.seed).tolist(), "ts_quantiles": levels}
    run.finish({**record, **of_data, "settings": trials.settings, "version": nuflare.__version__}, repr(trials))


@command
def trials(
    data: Data,
    position: Position,
    hypothesis: SearchOptions,
    signal: SignalOptions,
    run: Run,
    trials: Annotated[int, Option(metavar="N", help="Number of trials.")] = 1000,
    inject: Annotated[float, Option(metavar="N", help="Signal events per trial; 0 for background.")] = 0,
    poisson: Annotated[bool, Option("--poisson", help="Take --inject as the mean of a Poisson number.")] = False,
    extend: Annotated[bool, Option("--extend", help="Add to the trials in --out, with a new --seed.")] = False,
) -> None:
    """Run background or signal trials, and store them in trials.fits.

    \b
    Example: nuflare trials icetracks-dr1 --source "NGC 1068" --trials 100000 --out trials/
    """
    from nuflare.api.search import injection_for, trial_settings
    from nuflare.report.words import failed_check
    from nuflare.results.trials import check_mergeable

    require(inject or not any(signal.values()), "the --inject-… options need --inject N, the number of signal events")
    require(run.out or not extend, "--extend needs the --out folder that holds the trials")
    path = run.out / "trials.fits" if run.out else None
    require(extend or not (path and path.exists()), f"{path} exists; add to it with --extend and a new --seed")
    stored = nuflare.Trials.read(path) if path and extend else None
    search = _search(data, position, hypothesis)
    injection = injection_for(search, signal, inject, poisson) if inject else None
    if stored is not None:
        check_mergeable(stored, trial_settings(search, injection), [run.seed])
    for warning in search.warnings:
        say(f"Note: {warning}")
    new = search.trials(trials, injection=injection, **run.execution())
    fitted = search.fit(intervals=False)
    if failure := failed_check(fitted):
        say(f"Note: {failure} These trials would then not describe them.")
    of_data = {"livetime": fitted.livetime, "model_check": fitted.model_check}
    # Read again: another run may have added its own meanwhile.
    _deliver_trials(nuflare.Trials.read(path).merge(new) if path and path.exists() else new, run, path, of_data)


@command
def merge(
    files: Annotated[list[Path], Argument(metavar="TRIALS...", help="Files of trials, or their folders.")],
    out: Annotated[Path, Option(metavar="DIR", help="Folder for the merged trials.fits.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object in place of the summary.")] = False,
) -> None:
    """Merge trials that were made with the same settings and different seeds.

    \b
    Example: nuflare merge trials_1/ trials_2/ --out trials/
    """
    paths = [path / "trials.fits" if path.is_dir() else path for path in files]
    target = out / "trials.fits"
    if target.exists():
        require(any(path.exists() and target.samefile(path) for path in paths), f"{target} exists and would be lost")
    merged = nuflare.Trials.read(paths[0])
    for path in paths[1:]:
        more = nuflare.Trials.read(path)
        try:
            merged = merged.merge(more)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    _deliver_trials(merged, Run(out=out, as_json=as_json), target, {})


@command
def sensitivity(
    data: Data,
    position: Position,
    hypothesis: SearchOptions,
    signal: SignalOptions,
    run: Run,
    options: SensitivityOptions,
) -> None:
    """Find the sensitivity, discovery potential and upper limit. --background may also name stored trials.

    \b
    Example: nuflare sensitivity icetracks-dr1 --source "NGC 1068" --steady --gamma 3.2
    """
    from nuflare.analysis.neutrinos.context import BACKGROUNDS
    from nuflare.api.search import injection_for

    stored = None
    if hypothesis["background"] not in BACKGROUNDS:
        path = Path(hypothesis["background"])
        stored = nuflare.Trials.read(path / "trials.fits" if path.is_dir() else path)
        # Trials of a constant rate go on under that model.
        hypothesis["background"] = "auto" if "background" in stored.settings else "constant"
    search = _search(data, position, hypothesis)
    run.deliver(search.sensitivity(injection_for(search, signal), background=stored, **run.arguments(options)))
