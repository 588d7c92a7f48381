"""Redraw the paper's seven figures, and keep the numbers behind them."""

import json
import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np

from nuflare.api.results import FitResult
from nuflare.api.search import FlareSearch
from nuflare.detector.data.dataset import Dataset, sample_of
from nuflare.detector.data.simulation import simulate
from nuflare.files import write_text
from nuflare.options import SeededOptions
from nuflare.paper import plots, studies
from nuflare.paper.examples import SOURCE, all_weights, example_data, three_flares
from nuflare.releases.datasets import open_dataset
from nuflare.releases.download import release_folder
from nuflare.report.folder import write_png
from nuflare.results.storage import plain
from nuflare.settings import Settings
from nuflare.version import __version__

_PUBLISHED_BOX = ("IceCube's box (Science 361, 147)", 56937.8, 57096.2)
_ALERT_MJD = 58018.8711856  # IceCube-170922A
_METHODS = ("em", "global")
_log = logging.getLogger("nuflare")


def _release_at_hand(given: str | None) -> Dataset | None:
    fetched = (folder for name in ("icetracks-dr1", "txs2018") if (folder := release_folder(name)).is_dir())
    path = given or next(fetched, None)
    if path is None:
        _log.warning("No release is at hand, so the TXS figure is left out. Give --data, or run `nuflare fetch`.")
        return None
    data = open_dataset(path, progress=True)
    return open_dataset(path, "IC86_II-VII") if any(s.name == "IC86_VII" for s in data.seasons) else data


def _marked_events(data: Dataset, seed: int) -> Settings:
    times, weights = all_weights(data)
    background = simulate(SOURCE, seed=seed).events()["time"]
    return {"times": times, "weights": weights, "is_signal": ~np.isin(times, background)}


def reproduce(folder: Path, quick: bool, release: str | None, execution: SeededOptions) -> Settings:
    """Draw the figures and return their numbers. `execution` gives the seed, and where to run the trials."""
    effort = studies.QUICK if quick else studies.FULL
    seed = execution["seed"]
    real = _release_at_hand(release)
    if execution.get("progress") and not quick:
        _log.info("This takes about half an hour on two cores; --quick, a few minutes.")
    execution = execution | {"progress": False}  # of hundreds of runs, each would give its own time
    measured: Settings = {"format": "nuflare-measurements", "format_version": 1, "version": __version__}
    measured |= {"settings": {"seed": seed, **effort._asdict()}, "figures": []}

    def draw(name: str, plot: Callable[..., None], **arguments: object) -> None:
        write_png(folder / name, partial(plot, **arguments))
        measured["figures"].append(name)
        _log.info("Drew %s", name)

    def record(key: str, results: dict[str, FitResult]) -> Settings:
        flares = {method: result.flares for method, result in results.items()}
        measured[key] = {method: list(map(asdict, found)) for method, found in flares.items()}
        return flares

    data = example_data(seed)
    events = _marked_events(data, seed)
    searches = {method: studies.search_of(data, method=method) for method in _METHODS}
    draw("1-light-curve.png", plots.draw_counts, times=events["times"], is_signal=events["is_signal"])
    draw("2-weights.png", plots.draw_weights, **events)
    example = record("example", {method: search.fit() for method, search in searches.items()})
    draw("3-fit.png", plots.draw_weights, **events, fits=example)
    searches["brute-force"] = studies.search_of(data, method="brute-force", threshold=1.0)
    measured["seconds_on_11_years"] = {method: studies.seconds_per_fit(search) for method, search in searches.items()}

    measured["recovery"] = studies.recovery(effort, execution)
    draw("4-recovery.png", plots.draw_recovery, found=measured["recovery"])

    data = three_flares(seed)
    many = record("three_flares", {"em": studies.search_of(data, method="em", flares=100).fit()})
    draw("5-three-flares.png", plots.draw_weights, **_marked_events(data, seed), fits=many, title="K = 100")
    measured["three_flare_rates"] = studies.three_flare_rates(effort, execution)

    measured["one_year"] = studies.one_year_comparison(effort, execution)
    draw("6-brute-force.png", plots.draw_comparison, found=measured["one_year"])

    if real:
        # The alert that drew attention to the source must not count as evidence for it.
        alert = [_ALERT_MJD] if sample_of(real).find_event(_ALERT_MJD, SOURCE, radius=3.0) else []
        txs = {
            method: FlareSearch(real, "TXS 0506+056", method=method, exclude=alert).fit()
            for method in ("em-published", *_METHODS)
        }
        near = txs["em"].events
        shown = {"times": near["time"], "weights": near["weight"], "title": f"TXS 0506+056 in {Path(real.name).name}"}
        draw("7-txs.png", plots.draw_weights, **shown, fits=record("txs", txs), published=_PUBLISHED_BOX)
    measured = plain(measured)
    write_text(folder / "measurements.json", json.dumps(measured, indent=1))
    return measured
