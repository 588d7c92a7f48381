"""A HEALPix scan. Each task is one ring of pixels, which share all set-up."""

import math
from collections import Counter
from functools import partial
from itertools import groupby, starmap
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.pipeline.engine import TailRun, weighted_trials_due
from nuflare.analysis.pipeline.experiment import STATISTIC, Experiment
from nuflare.analysis.pipeline.sampler import Request
from nuflare.analysis.position.likelihood import SET_UP_COST, DeclinationLikelihood
from nuflare.analysis.position.sampler import PointSource
from nuflare.analysis.sky.local_p_values import Place, TailTask, run_tails, share_of_trials, tail_cost, work_for
from nuflare.analysis.sky.sky_maximum import Row, chunk_factor, cost_in_a_sky, has_revised_ceiling, highest_in_skies
from nuflare.arrays import Columns, Floats, Ints, Records, join_records, record
from nuflare.detector.data.positions import Cone, Source, separation
from nuflare.errors import MAX_NSIDE, check_limit, require
from nuflare.flares.maximizers.base import TRIAL_FIT
from nuflare.streams import trial_numbers
from nuflare.trials.runner import Runner, Stage, chunks
from nuflare.trials.significance import Calibration, PValue

ZONE_DEGREES = 3.0  # rings within this span of declination share a calibration
_RINGS_PER_ZONE = 3  # that calibrate it
_SAME_SPOT = 1.0  # degrees
_SAME_FLARE = 5.0
_NEIGHBOURING = 1.6  # pixel sizes, which takes in the diagonal neighbours
_FINEST_STEP = 0.03  # degrees; a tenth of the best events' errors
_FARTHEST_REFINED = 3.0  # pixel sizes: the sum of all steps in declination, and twice that in RA
_WIDEST_RA_STEP = 72.0  # five such steps go round a pole
_REFINING_COST = 400  # of a spot, in fits
_SKIES_PER_CHUNK = 8
_RAREST_PIXEL = 1e-6
_PLAIN_PER_WEIGHTED, _FEWEST_WEIGHTED = 7, 200  # enough to colour a map; the listed spots get their own
_POSITION = record(ra=float, dec=float)
_MAPPED = ("ts", "ns", "mu", "sigma", "gamma")


class PixelRing(NamedTuple):
    dec: float
    pixels: Ints
    ras: Floats

    @property
    def zone(self) -> int:
        return math.floor(self.dec / ZONE_DEGREES)

    @property
    def middle(self) -> Source:
        return Source(self.ras[len(self.ras) // 2], self.dec)


class Spot(NamedTuple):
    ra: float
    dec: float
    mu: float
    sigma: float


class _Scrambling(NamedTuple):
    ring: PixelRing
    seed: int
    skies: range
    floor: float  # the statistic that is as rare there as the data's best pixel


def pixel_degrees(nside: int) -> float:
    return math.degrees(math.sqrt(math.pi / 3) / nside)


def pixel_rings(nside: int, cones: list[Cone], decs: tuple[float, float]) -> list[PixelRing]:
    """Return the pixels, in RING order, whose centres lie in all the cones and the range of declination."""
    from astropy_healpix import healpix_to_lonlat

    check_limit("nside", nside, MAX_NSIDE)
    require(nside >= 1 and nside & (nside - 1) == 0, f"nside must be a power of 2, not {nside}")
    numbers = np.arange(1, 4 * nside)
    lengths = 4 * np.minimum(np.minimum(numbers, 4 * nside - numbers), nside)
    firsts = np.cumsum(lengths) - lengths
    rings = []
    starts, latitudes = (angle.deg for angle in healpix_to_lonlat(firsts, nside, order="ring"))
    for first, length, start, dec in zip(firsts, lengths, starts, latitudes, strict=True):
        if decs[0] <= dec <= decs[1] and all(abs(dec - cone.dec) <= cone.radius for cone in cones):
            ras = (start + 360 * np.arange(length) / length) % 360
            inside = np.ones(length, bool)
            for cone in cones:
                inside &= separation(ras, dec, cone.ra, cone.dec) <= cone.radius
            if inside.any():
                rings.append(PixelRing(float(dec), first + np.flatnonzero(inside), ras[inside]))
    require(rings, f"no pixel centre at nside {nside} lies in the region; raise nside or widen the region")
    return rings


def scan_work(context: SearchContext, rings: list[PixelRing], per_zone: int, hotspots: int, skies: int) -> float:
    """Return the cost of all stages, in fits."""
    zones = len({ring.zone for ring in rings})
    pixels = sum(len(ring.ras) for ring in rings)
    calibration = zones * (per_zone + tail_cost(_weighted_per_zone(context, per_zone)))
    spots = hotspots * _REFINING_COST + work_for(context, hotspots)
    return calibration + len(rings) * SET_UP_COST + pixels * (1 + skies * cost_in_a_sky(context)) + spots


def _weighted_per_zone(context: SearchContext, plain: int) -> int:
    return max(round(share_of_trials(context) * plain / _PLAIN_PER_WEIGHTED), _FEWEST_WEIGHTED)


def fit_ring(context: SearchContext, ring: PixelRing) -> Records:
    return DeclinationLikelihood(context, ring.dec).fits(ring.ras)


def _ring_trials(context: SearchContext, task: tuple[PixelRing, Request]) -> Records:
    ring, request = task
    return Experiment(PointSource(context, ring.middle)).statistics(request)


def _ring_maxima(context: SearchContext, task: _Scrambling) -> Records:
    row = Row(task.ring.dec, task.ring.ras)
    return highest_in_skies(context, [row], task.seed, task.skies, task.floor).astype(STATISTIC)


def _evenly_chosen(rings: list[PixelRing]) -> list[PixelRing]:
    count = min(len(rings), _RINGS_PER_ZONE)
    return [rings[int((number + 0.5) * len(rings) / count)] for number in range(count)]


def calibrate(
    runner: Runner[SearchContext], rings: list[PixelRing], per_zone: int, seed: int
) -> dict[int, Calibration]:
    """Run the background trials of each zone of declination, dealt out to a few of its rings."""
    if not runner.has_first_layout:
        rings = [ring for _, own in groupby(rings, key=attrgetter("zone")) for ring in _evenly_chosen(list(own))]
    rings_per_zone = Counter(ring.zone for ring in rings)
    sizes = [math.ceil(per_zone / rings_per_zone[ring.zone]) for ring in rings]
    tasks = [(ring, Request(seed, trial_numbers(number + 1, sizes[number]))) for number, ring in enumerate(rings)]
    results = runner.map(Stage("calibration", STATISTIC), _ring_trials, tasks, sizes)
    pooled: dict[int, list[Floats]] = {}
    for ring, result in zip(rings, results, strict=True):
        pooled.setdefault(ring.zone, []).append(result["ts"])
    return {zone: Calibration(np.concatenate(parts)) for zone, parts in pooled.items()}


def with_tails(runner: Runner[SearchContext], rings: list[PixelRing], zones: dict[int, Calibration], seed: int) -> None:
    """Add importance sampling at each zone's middle ring, aimed at the rarest pixel that a sky would have."""
    tasks, runs = [], {}
    for zone, calibration in zones.items():
        if weighted_trials_due(PValue(0, len(calibration.sorted))):
            own = [ring for ring in rings if ring.zone == zone]
            count = _weighted_per_zone(runner.shared, len(calibration.sorted))
            level = calibration.rough_level(_RAREST_PIXEL)
            runs[zone] = TailRun(runner.shared.hypothesis, level, calibration.median, count)
            tasks.append(TailTask(own[len(own) // 2].middle, runs[zone].request(seed)))
    for (zone, run), weighted in zip(runs.items(), run_tails(runner, "tilted-zones", tasks), strict=True):
        zones[zone].tail = run.tail(weighted)


def map_sky(runner: Runner[SearchContext], rings: list[PixelRing], zones: dict[int, Calibration]) -> Columns:
    sizes = [len(ring.ras) for ring in rings]
    fits = list(runner.map(Stage("pixels", TRIAL_FIT), fit_ring, rings, [size + SET_UP_COST for size in sizes]))
    joined = join_records(fits)
    return {
        "pixel": np.concatenate([ring.pixels for ring in rings]),
        "ra": np.concatenate([ring.ras for ring in rings]),
        "dec": np.repeat([ring.dec for ring in rings], sizes),
        "rank": np.concatenate([zones[ring.zone].rank(fit["ts"]) for ring, fit in zip(rings, fits, strict=True)]),
        "p_value": np.concatenate([zones[ring.zone].p(fit["ts"]) for ring, fit in zip(rings, fits, strict=True)]),
        **{name: joined[name].copy() for name in _MAPPED},
    }


def post_trial(
    runner: Runner[SearchContext],
    rings: list[PixelRing],
    zones: dict[int, Calibration],
    best_rank: float,
    skies: int,
    seed: int,
) -> PValue:
    """Count the scrambled skies that have a pixel as significant as the data's best."""
    per_chunk = _SKIES_PER_CHUNK * chunk_factor(runner)
    floors = {zone: calibration.least_of_rank(best_rank) for zone, calibration in zones.items()}
    parts = chunks(range(skies), block=min(skies, per_chunk))
    tasks = [_Scrambling(ring, seed, part, floors[ring.zone]) for part in parts for ring in rings]
    sizes = [len(task.ring.ras) * len(task.skies) * cost_in_a_sky(runner.shared) for task in tasks]
    smallest = np.ones(skies)
    stage = Stage("skies", STATISTIC, revised=has_revised_ceiling(runner.shared))
    for task, maxima in zip(tasks, runner.map(stage, _ring_maxima, tasks, sizes), strict=True):
        smallest[task.skies] = np.minimum(smallest[task.skies], zones[task.ring.zone].rank(maxima["ts"]))
    return PValue(int((smallest <= best_rank).sum()), skies)


def calibration_near(zones: dict[int, Calibration], dec: float) -> Calibration:
    return zones[min(zones, key=lambda zone: abs((zone + 0.5) * ZONE_DEGREES - dec))]


def is_new(spot: Spot, listed: list[Spot], nside: int) -> bool:
    """Return False for a neighbour of a listed spot, and for the same flare seen from a few degrees away."""
    for other in listed:
        distance = separation(spot.ra, spot.dec, other.ra, other.dec)
        same_time = abs(spot.mu - other.mu) < spot.sigma + other.sigma
        if distance < _SAME_SPOT or (same_time and distance < max(_SAME_FLARE, _NEIGHBOURING * pixel_degrees(nside))):
            return False
    return True


def distinct(places: list[Place], nside: int) -> list[Place]:
    """Drop the spots that have run into a better one while they were refined."""
    listed: dict[Spot, Place] = {}
    for place in sorted((place for place in places if place.spot.flares), key=lambda one: (one.rank, -one.spot.ts)):
        flare = place.spot.flares[0]
        spot = Spot(place.spot.ra, place.spot.dec, flare.mu, flare.sigma)
        if is_new(spot, list(listed), nside):
            listed[spot] = place
    return list(listed.values())


def hottest_pixels(sky: Columns, nside: int, count: int) -> list[Spot]:
    """Pick pixels by p-value and by rank in turns. The first is noisy and the second smooth, so each may miss one."""
    by_p = np.lexsort((sky["rank"], sky["p_value"]))
    by_rank = np.argsort(sky["rank"], kind="stable")
    spots: list[Spot] = []
    for index in np.column_stack([by_p, by_rank]).flat:
        if len(spots) == count:
            break
        spot = Spot(*(float(sky[name][index]) for name in Spot._fields))
        if sky["ns"][index] > 0 and is_new(spot, spots, nside):
            spots.append(spot)
    return spots


def _refine(context: SearchContext, spot: Spot, nside: int) -> Records:
    """Find the position of the highest statistic near a pixel, on ever finer local grids."""
    ra, dec = spot.ra, spot.dec
    step = 0.5 * pixel_degrees(nside)
    best = -math.inf
    cone = context.sample.cone
    events = DeclinationLikelihood(context, dec).band.events_around(ra, _FARTHEST_REFINED * pixel_degrees(nside))
    while True:
        middle_ra = ra
        for ring_dec in np.clip(dec + step * np.array([0, -1, 1]), -90, 90).tolist():
            spacing = min(step / math.cos(math.radians(ring_dec)), _WIDEST_RA_STEP)
            ras = (middle_ra + spacing * np.array([0, -1, 1, -2, 2])) % 360
            ring = DeclinationLikelihood(context, ring_dec)
            candidates = join_records(list(starmap(ring.band.candidates_among, enumerate(events))))
            statistics = ring.fits_among(candidates, ras)["ts"]
            if cone:
                statistics[separation(ras, ring_dec, cone.ra, cone.dec) > cone.radius] = -math.inf
            if statistics.max() > best:
                best = statistics.max()
                ra, dec = float(ras[np.argmax(statistics)]), ring_dec
        step /= 2
        if step < _FINEST_STEP:
            return np.array([(ra, dec)], _POSITION)


def refined(runner: Runner[SearchContext], spots: list[Spot], nside: int) -> list[Source]:
    sizes = [_REFINING_COST] * len(spots)
    found = runner.map(Stage("hotspots", _POSITION), partial(_refine, nside=nside), spots, sizes)
    return [Source(position["ra"][0], position["dec"][0]) for position in found]
