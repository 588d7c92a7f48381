"""One class for each command. An instance is a question about a kind of data, which can be put to many data sets."""

from dataclasses import dataclass, field, replace

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy_healpix import healpix_to_lonlat

import nuflare
from sweep import event_lists, options
from sweep.event_lists import EventList
from sweep.skies import Emitter, Sky, moved, separation

_MAP_NSIDE = 32
_OF_LISTED_SOURCES = {"exclude", *options.WINDOWS, *options.STACKING, *options.REGIONS} - {"steady"}
_DAYS = {"s": 1 / 86400, "h": 1 / 24, "d": 1.0}


def in_days(duration):
    return float(duration[:-1]) * _DAYS[duration[-1]] if isinstance(duration, str) else duration


def claimed(result, p_value):
    """A result whose background failed its check claims nothing."""
    return p_value if result.model_check is None or result.model_check["background_ok"] else 1.0


@dataclass
class Analysis:
    kind: Sky | EventList
    options: dict
    layout: dict = field(default_factory=dict)  # of the sources or the map

    def __post_init__(self):
        if isinstance(self.kind, Sky):
            self.kind = replace(self.kind, bend=options.bend_of(self.options))

    def __str__(self):
        shown = {name: "…" if isinstance(value, dict) else value for name, value in self.options.items()}
        return f"{self.command} of {self.kind} with {shown | self.layout}"

    @property
    def command(self):
        return type(self).__name__.lower()

    @property
    def is_slow(self):
        return options.is_slow(self.options)

    def with_options(self, *dropped, **changed):
        return replace(self, options={k: v for k, v in self.options.items() if k not in dropped} | changed)

    def defining_events(self):
        """Return the events that gave rise to the question, and so are in every data set."""
        return [(time, self.kind.ra, self.kind.dec) for time in self.options.get("exclude", ())]

    def data(self, rng, signal=()):
        return self.kind.data(rng, signal, self.defining_events())

    def check_options(self, rng):
        """Raise InputError if nuflare refuses these options together."""
        own = {name: value for name, value in self.options.items() if name not in _OF_LISTED_SOURCES}
        nuflare.FlareSearch(self.data(rng), nuflare.Source(self.kind.ra, self.kind.dec), **own)

    def p_values(self, data, trials, seed):
        """Return each p-value that the command prints, by name."""
        result = self.run(data, trials=trials, seed=seed)
        return {"p": claimed(result, result.p_value)}


class Search(Analysis):
    @classmethod
    def draw(cls, rng):
        sky = Sky.draw(rng)
        return cls(sky, options.hypothesis(rng, sky))

    def searcher(self, data):
        return nuflare.FlareSearch(data, nuflare.Source(self.kind.ra, self.kind.dec), **self.options)

    def run(self, data, **effort):
        return self.searcher(data).fit(jobs=1, **{"intervals": False, **effort})


class Trials(Search):
    def p_values(self, data, trials, seed):
        search = self.searcher(data)
        return {"p": search.trials(trials, seed, jobs=1).p_value(search.fit(intervals=False, jobs=1).ts).value}


class Scan(Search):
    @classmethod
    def draw(cls, rng):
        while (drawn := super().draw(rng)).options.get("shape") == "blocks":  # which a scan refuses
            pass
        return drawn.with_options("null")

    @property
    def is_slow(self):
        return True

    def run(self, data, **effort):
        region = {"center": nuflare.Source(self.kind.ra, self.kind.dec), "radius": 4, "hotspots": 1}
        hypothesis = self.with_options("exclude").options
        return nuflare.scan_sky(data, 32, calibration_trials=100, jobs=1, **region, **hypothesis, **effort)

    def defining_events(self):
        return []

    def p_values(self, data, trials, seed):
        result = self.run(data, trials=trials, seed=seed)
        return {"post-trial p": result.p_value, "local p": result.sky["p_value"][0]}


class _OfSources(Analysis):
    """The layout says how many sources there are, and how far apart they lie in degrees and in days."""

    @staticmethod
    def _layout(rng, sky):
        degrees = rng.choice([0, 3] if sky.kind == "cone" else [0, 0, 3, 60])
        layout = {"sources": rng.choice([1, 4, 8]), "degrees": degrees, "days": rng.choice([1, 1, 50])}
        return {name: int(value) for name, value in layout.items()} | {"seed": int(rng.integers(1000))}

    def sources(self):
        sky, count = self.kind, self.layout["sources"]
        rng = np.random.default_rng(self.layout["seed"])
        ra, dec = moved(sky.ra, sky.dec, self.layout["degrees"] * np.sqrt(rng.random(count)), rng)
        times = sky.live_moment(rng) + self.layout["days"] * rng.uniform(-0.5, 0.5, count)
        table = {"name": [f"source {number}" for number in range(count)], "ra [deg]": ra, "dec [deg]": dec}
        table |= {"mjd": times, "brightness": rng.uniform(0.2, 1, count), "distance": rng.uniform(1, 2, count)}
        if self.layout.get("alerts"):
            table |= {f"{axis}_err_{side}": np.full(count, 0.8) for axis in ("ra", "dec") for side in ("plus", "minus")}
        if self.layout.get("position_error"):
            table["pos_error"] = np.full(count, float(self.layout["position_error"]))
        return table

    def defining_events(self):
        table = self.sources()
        alerts = zip(table["mjd"], table["ra [deg]"], table["dec [deg]"], strict=True)
        return super().defining_events() + (list(alerts) if self.layout.get("alerts") else [])


class Catalog(_OfSources):
    @classmethod
    def draw(cls, rng):
        sky = Sky.draw(rng)
        layout = cls._layout(rng, sky)
        if rng.random() < 0.6:
            chosen = {"window": options.WINDOWS["window"](rng, sky)} | options.detector(rng, sky)
            if rng.random() < 0.4:  # a repeater, whose bursts share their events
                layout |= {"sources": 12, "degrees": 0, "days": 1}
        else:
            chosen = options.hypothesis(rng, sky)
        if rng.random() < 0.2:  # each is left out of its own search only, so no two may be neighbours
            layout |= {"alerts": True, "sources": 1}
            chosen |= options.some_of(options.REGIONS, rng, sky, 0.7)
        return cls(sky, chosen, layout)

    def run(self, data, **effort):
        return nuflare.search_catalog(data, self.sources(), jobs=1, **self.options, **effort)

    def p_values(self, data, trials, seed):
        result = self.run(data, trials=trials, seed=seed)
        first = min(result.hotspots, key=lambda spot: spot.name)
        return {"post-trial p": result.p_value, "binomial p": result.binomial["p_value"], "local p": first.p_value}


class Stack(_OfSources):
    @classmethod
    def draw(cls, rng):
        sky = Sky.draw(rng)
        chosen = options.one_of(options.WINDOWS, rng, sky) | options.some_of(options.STACKING, rng, sky)
        errors = [{}, {}, {"alerts": True}, {"position_error": 2 if sky.kind == "cone" else 8}][rng.integers(4)]
        return cls(sky, chosen | options.detector(rng, sky), cls._layout(rng, sky) | errors)

    def check_options(self, rng):
        """A stack is also refused where all its windows fall into downtime."""
        super().check_options(rng)
        self.with_options("psf_model").run(self.data(rng), trials=0)

    def run(self, data, **effort):
        return nuflare.stack_sources(data, self.sources(), jobs=1, **self.options, **{"signal_trials": 0, **effort})

    def emitters(self, fluence, gamma, rng):
        """Return the sources with that fluence in all, in days × flux. Each has one true position."""
        table, chosen = self.sources(), self.options
        weights = table["brightness"] ** ("weight_column" in chosen) / table["distance"] ** (
            2 * ("distance_column" in chosen)
        )
        errors = rng.rayleigh(self.layout.get("position_error", 0), len(weights))
        ras, decs = moved(table["ra [deg]"], table["dec [deg]"], errors, rng)
        emitters = []
        for ra, dec, time, weight in zip(ras, decs, table["mjd"], weights, strict=True):
            if "decay" in chosen:
                days = in_days(chosen["decay"])
                profile = time, time + 10 * days, lambda times, time=time, days=days: np.exp((time - times) / days)
            else:
                whole = chosen.get("time_range", self.kind.uptime[[0, -1], [0, 1]])
                profile = [time + in_days(end) for end in chosen["window"]] if "window" in chosen else whole
                days = profile[1] - profile[0]
            emitter = Emitter(ra, dec, fluence * weight / days, gamma, *profile)
            emitters.append(emitter._replace(extension=chosen.get("extension", 0)))
        # The fluence is that of the sources which have live time, as the result says.
        has_live_time = [(self.kind.uptime[:, 0] < one.stop) @ (self.kind.uptime[:, 1] > one.start) for one in emitters]
        return [emitter._replace(flux=emitter.flux / (weights @ has_live_time or 1)) for emitter in emitters]


class FollowUp(Analysis):
    @classmethod
    def draw(cls, rng):
        sky = Sky.draw(rng)
        layout = {"width": int(rng.choice([1, 2] if sky.kind == "cone" else [1, 3, 8])), "alert": rng.random() < 0.3}
        chosen = {"window": options.WINDOWS["window"](rng, sky)} | options.detector(rng, sky)
        return cls(sky, chosen, layout | {"time": sky.live_moment(rng)})

    @property
    def is_slow(self):
        return self.layout["width"] > 2 or self.options["window"][1] == "60d"

    def pixels(self):
        """Return each pixel's RA, Dec and probability."""
        lon, lat = healpix_to_lonlat(np.arange(12 * _MAP_NSIDE**2), _MAP_NSIDE, order="nested")
        ra, dec = lon.to_value(u.deg), lat.to_value(u.deg)
        offsets = separation(ra, dec, self.kind.ra, self.kind.dec) / self.layout["width"]
        probabilities = np.exp(-0.5 * offsets**2) * (offsets < 3)
        return ra, dec, probabilities / probabilities.sum()

    def defining_events(self):
        return super().defining_events() + [(self.layout["time"], self.kind.ra, self.kind.dec)] * self.layout["alert"]

    def run(self, data, **effort):
        header = {"ORDERING": "NESTED", "EVENTMJD" if self.layout["alert"] else "MJD-OBS": self.layout["time"]}
        sky_map = Table({"PROB": self.pixels()[2]}, meta=header)
        return nuflare.follow_up(data, sky_map, jobs=1, **self.options, **{"signal_trials": 0, **effort})

    @property
    def window(self):
        return tuple(self.layout["time"] + in_days(end) for end in self.options["window"])

    def emitters(self, fluence, gamma, rng):
        probabilities = self.pixels()[2]
        pixel = rng.choice(len(probabilities), p=probabilities)
        lon, lat = healpix_to_lonlat(pixel, _MAP_NSIDE, *rng.random(2), order="nested")
        start, stop = self.window
        emitter = Emitter(lon.to_value(u.deg), lat.to_value(u.deg), fluence / (stop - start), gamma, start, stop)
        return [emitter._replace(extension=self.options.get("extension", 0))]


class Fit(Analysis):
    @classmethod
    def draw(cls, rng, kinds=event_lists.KINDS):
        kind = EventList.draw(rng, kinds)
        chosen = options.searching(rng, kind)
        if kind.kind != "transits":
            chosen |= options.some_of(options.LISTS, rng, kind) | options.in_phase(rng, kind)
        if kind.kind in ("position", "probabilities"):
            chosen |= options.some_of(options.SOURCE_REGIONS, rng, kind, 0.15)
        if chosen.get("method") == "brute-force":  # whose cost is cubic
            kind = replace(kind, events=100)
        if rng.random() < 0.2 and kind.kind != "transits":
            fixed = options.one_of(options.FIXED_IN_LISTS, rng, kind)
            chosen = {name: value for name, value in chosen.items() if name not in {*options.SEARCHING, "sigma_range"}}
            chosen |= fixed | ({"sigma": float(rng.choice([2, 30]))} if "mu" in fixed else {})
        return cls(kind, chosen)

    @property
    def is_slow(self):
        return super().is_slow or self.kind.kind in event_lists.ESTIMATED

    def check_options(self, rng):
        self.with_options("flares").run(self.data(rng))

    def data(self, rng, signal=()):
        return self.kind.table(rng, signal)

    def run(self, data, **effort):
        tables, arguments = data
        return nuflare.fit_table(
            tables, jobs=1, **arguments, **self.options, **{"intervals": False, "signal_trials": 0, **effort}
        )
