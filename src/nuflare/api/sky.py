"""Many positions: catalogues and scans."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Unpack

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext, make_context
from nuflare.analysis.neutrinos.own_events import Sighting, coincidences, times_to_exclude, without_excluded
from nuflare.analysis.position.sampler import coverage_notes
from nuflare.analysis.sky import catalog, scan
from nuflare.analysis.sky.local_p_values import Place, best_first, hotspot_at, with_further_flares, with_local_p_values
from nuflare.api.results import SkyResult
from nuflare.detector.data.dataset import Dataset, release_settings, sample_of
from nuflare.detector.data.positions import Cone, Points, Source, SourceLike, as_source, separation
from nuflare.errors import require
from nuflare.files import File
from nuflare.flares.blocks.costs import cost_for
from nuflare.flares.hypothesis import checked_range
from nuflare.options import CatalogOptions, ScanOptions, takes, with_defaults
from nuflare.results.records import Hotspot
from nuflare.settings import Settings
from nuflare.tables.source_lists import read_targets
from nuflare.tables.stack_lists import ListChoices
from nuflare.trials.runner import Execution, Runner, check_trials
from nuflare.trials.significance import Calibration
from nuflare.units.angles import as_degrees
from nuflare.units.times import as_pair

_USUAL_EVENTS = 500  # equal ones, that make edges as readily as the events near a position do
_SHARING = 2.0  # degrees, within which two sources share events


def _context(data: Dataset, options: Mapping[str, object], shortest_window: float = math.inf) -> SearchContext:
    context = make_context(sample_of(data), options, shortest_window)
    if context.hypothesis.flares == "auto":  # positions are compared by their best flare; the listed ones may get more
        context = replace(context, hypothesis=context.hypothesis.with_flares(1))
    if context.hypothesis.seeks_blocks:  # any cost of an edge gives a valid p-value; the listed ones get their own
        level = 2 * cost_for(context.hypothesis.false_alarm, _USUAL_EVENTS)
        context = replace(context, hypothesis=replace(context.hypothesis, auto_level=level))
    _ = context.sample.backgrounds  # once here, and not in every thread or worker
    return context


def _listed(context: SearchContext, places: list[Place], options: CatalogOptions | ScanOptions) -> list[Hotspot]:
    """Return the spots, best first. Under flares="auto", each gets its further flares."""
    if options["flares"] == "auto" or context.hypothesis.seeks_blocks:
        execution = Execution(options["jobs"], options["client"])
        places = [with_further_flares(context, place, execution) for place in places]
    return best_first(places)


def _result(
    kind: str, data: Dataset, context: SearchContext, job: Settings, spots: list[Hotspot], notes: list[str]
) -> SkyResult:
    if context.settings.get("flares") == "auto":
        notes.append("Each TS and p-value is that of the position's best flare. Further significant ones are listed.")
    if polar := sum(spot.on_pile_up for spot in spots):
        notes.append(
            f"{polar} listed position(s) lie on a pile-up of misreconstructed tracks at a pole, and are marked."
        )
    return SkyResult(
        kind=kind,
        settings=context.settings | release_settings(data) | job,
        warnings=(*notes, *context.notes, *data.notes),
        inputs=dict(data.inputs),
        livetime=context.sample.livetime,
        model_check=spots[0].model_check if spots else None,
        hotspots=tuple(replace(spot, flares=tuple(map(context.reported, spot.flares))) for spot in spots),
    )


@takes(CatalogOptions)
def search_catalog(data: Dataset, sources: object, **options: Unpack[CatalogOptions]) -> SkyResult:
    """Search a list of sources or alerts.

    Parameters
    ----------
    data : Dataset
    sources : path, table, SkyCoord or list of Source
        A table with RA_ERR_PLUS, RA_ERR_MINUS, DEC_ERR_PLUS and DEC_ERR_MINUS lists alerts: each is searched over
        its error region, without the event at its time.

    Returns
    -------
    SkyResult
    """
    chosen = with_defaults(CatalogOptions, options)
    trials, seed = chosen["trials"], chosen["seed"]
    check_trials(trials, seed)
    region_step = as_degrees(chosen["region_step"], "the step within error regions")
    require(0.01 <= region_step < math.inf, "the step within error regions must be at least 0.01 degrees")
    fixed = any(chosen.get(name) is not None for name in ("mu", "box", "light_curve")) or chosen["steady"]
    require(chosen["window"] is None or not fixed, "choose one of a window, a fixed flare, a box and a steady source")
    targets, notes = read_targets(sources, ListChoices.of({**chosen, "steady": fixed}))
    excluded = times_to_exclude(chosen["exclude"])
    data = without_excluded(data, excluded, Points(*np.transpose([(one.source.ra, one.source.dec) for one in targets])))
    if lengths := [target.window[1] - target.window[0] for target in targets if target.window]:
        context = _context(data, {**options, "steady": True}, min(lengths))
        del context.settings["steady"]
        context.settings["windows"] = "each source's own"
        live = [bool(np.diff(np.clip(context.sample.uptime, *(target.window or ()))).any()) for target in targets]
        starts, stops = np.transpose([target.window for target in targets if target.window])
        listed_span = f"they run from MJD {starts.min():.1f} to {stops.max():.1f}"
        require(any(live), f"no source's window holds live time: {listed_span}, and {context.sample.span_in_words}")
        notes += [f"{live.count(False):,} source(s) without live time were left out."] * (not all(live))
        targets = list(compress(targets, live))
    else:
        context = _context(data, options)
    if uncovered := [target for target in targets if not context.sample.covers(target.source.dec)]:
        targets = [target for target in targets if context.sample.covers(target.source.dec)]
        require(targets, f"{data.name} has no events near the declination of any source: it does not cover them")
        names = ", ".join(target.source.name or f"Dec {target.source.dec:g}" for target in uncovered[:5])
        notes.append(
            f"{len(uncovered):,} source(s) were left out, since the data do not cover their declination: {names}."
        )
    notes += [note for target in targets for note in coverage_notes(context.sample, target.source)]
    others = (target for target in targets if target.alert_time is None)
    coincident = coincidences(context.sample, [Sighting(one.source.name, one.time, one.source) for one in others])
    notes += coincident.notes
    ra, dec = np.transpose([(target.source.ra, target.source.dec) for target in targets])
    if context.hypothesis.beside_steady and any(
        (separation(ra, dec, *one) < _SHARING).sum() > 1 for one in zip(ra, dec, strict=True)
    ):
        notes.append(
            "Each source keeps a steady one of its own in trials. Some share events, so the binomial test is rough."
        )
    job: Settings = {"trials": int(trials), "seed": int(seed)} | ({"exclude": excluded} if excluded else {})
    if any(target.region for target in targets):
        job["region_step"] = region_step
    if alerts := [target for target in targets if target.alert_time is not None]:
        found = sum(catalog.own_event(context, alert) is not None for alert in alerts)
        notes.append(
            f"The events of {found} of the {len(alerts)} alerts are in the data, and were left out of their searches."
        )
    listed = [
        [target.source.ra, target.source.dec, target.region, target.alert_time, *(target.window or ())]
        for target in targets
    ]
    with Runner(context, Execution.of(chosen), lambda: context.identity({"sources": listed, **job})) as runner:
        observed, scrambled = catalog.run_catalog(runner, targets, region_step, trials, seed)
        places = []
        for target, best, statistics in zip(targets, observed, scrambled, strict=True):
            spot = hotspot_at(catalog.context_for(context, target), Source(best["ra"], best["dec"], target.source.name))
            reason = "importance sampling needs a point, not a region" if target.region else ""
            places.append(Place(spot, Calibration(statistics), reason, target))
        if trials:
            places = with_local_p_values(runner, places, seed)
    result = _result("catalog", data, context, job, _listed(context, places, chosen), notes)
    if isinstance(sources, str | os.PathLike):
        result.inputs[str(sources)] = File(Path(sources)).checksum()
    result.settings |= coincident.settings
    if trials:
        local_p_values = [spot.p_value or 1.0 for spot in result.hotspots]
        result.significance, result.binomial = catalog.list_tests(observed["ts"], scrambled, local_p_values)
    return result


@takes(ScanOptions)
def scan_sky(
    data: Dataset, nside: int = 64, *, center: SourceLike | None = None, **options: Unpack[ScanOptions]
) -> SkyResult:
    """Scan the sky, or a region of it, on a HEALPix grid.

    Parameters
    ----------
    data : Dataset
    nside : int
        A power of 2. At 64, pixels are 0.9 degrees apart.
    center : Source, str or SkyCoord, optional
        With `radius`, the middle of the region.

    Returns
    -------
    SkyResult
    """
    chosen = with_defaults(ScanOptions, options)
    trials, calibration_trials, seed = chosen["trials"], chosen["calibration_trials"], chosen["seed"]
    hotspots = chosen["hotspots"]
    check_trials(trials, seed)
    check_trials(calibration_trials, seed, least=100)
    radius = None if chosen["radius"] is None else as_degrees(chosen["radius"], "the radius")
    is_region = center is not None and radius is not None and radius > 0
    require(is_region or (center is None and radius is None), "a region needs a centre and a positive radius")
    require(chosen["shape"] != "blocks", "blocks test whether a known source varies: give its position to `search`")
    require(hotspots >= 1, "the number of hot spots must be 1 or more")
    dec_ends = [as_degrees(dec, "a declination") for dec in as_pair(chosen["dec_range"], "declination range")]
    decs = checked_range("declination", dec_ends, positive=False)
    region = None
    if radius is not None:
        middle = as_source(center)
        region = Cone(middle.ra, middle.dec, float(radius))
    job: Settings = {"nside": int(nside), "region": region and region._asdict(), "dec_range": list(decs)}
    job |= {"hotspots": hotspots, "calibration_trials": calibration_trials, "trials": int(trials), "seed": int(seed)}
    context = _context(data, options)
    rings = scan.pixel_rings(int(nside), list(filter(None, [region, context.sample.cone])), decs)
    covered = [ring for ring in rings if context.sample.covers(ring.dec)]
    require(covered, f"{data.name} has no events near these declinations: it does not cover the region")
    notes = []
    if lost := sum(len(ring.ras) for ring in rings) - sum(len(ring.ras) for ring in covered):
        notes.append(f"{lost:,} pixels were left out, since the data do not cover their declination.")
    rings = covered
    with Runner(context, Execution.of(chosen), lambda: context.identity(job)) as runner:
        runner.expect(scan.scan_work(context, rings, calibration_trials, hotspots, trials))
        zones = scan.calibrate(runner, rings, calibration_trials, seed)
        scan.with_tails(runner, rings, zones, seed)
        sky = scan.map_sky(runner, rings, zones)
        coarse = scan.hottest_pixels(sky, nside, hotspots)
        refined = scan.refined(runner, coarse, nside)
        best_rank = float(sky.pop("rank").min())
        significance = scan.post_trial(runner, rings, zones, best_rank, trials, seed) if trials else None
        places = [Place(hotspot_at(context, place), scan.calibration_near(zones, place.dec)) for place in refined]
        places = with_local_p_values(runner, scan.distinct(places, nside), seed)
    result = _result("scan", data, context, job, _listed(context, places, chosen), notes)
    result.sky = sky
    result.significance = significance
    return result
