"""The results of the analyses and their form in JSON. The classes in `api/results.py` add text and plots."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from nuflare.arrays import Columns, Ints
from nuflare.files import PathLike
from nuflare.flares.model.rates import Rates, on_common_pieces
from nuflare.results.flare import Flare, duration_of
from nuflare.results.storage import plain, write_record
from nuflare.results.threshold import Threshold
from nuflare.settings import Settings
from nuflare.trials.significance import PValue
from nuflare.version import __version__

_TOP_EVENTS = 20
# Properties that are written for readers of the JSON, and are worked out anew after loading.
_DERIVED = {Flare: ("peak", "t50", "t90"), Threshold: ("e2_fluence", "e2_flux")}
_LIMIT_FIELDS = {"thresholds", "assumed", "curves", "by_decade"}
# Fields that a file may lack, because its analysis or its format version had none.
_OPTIONAL = _LIMIT_FIELDS | {"livetime", "model_check", "rates", "light_curve", "binomial"}
_OPTIONAL |= {"steady", "blocks", "bins", "counted_durations", "spectrum", "spectrum_scan", "model_multiple"}


def _derived(item: Flare | Threshold) -> Settings:
    return {name: getattr(item, name) for name in _DERIVED[type(item)]}


def _flare_dict(flare: Flare) -> Settings:
    return {key: value for key, value in asdict(flare).items() if value is not None} | _derived(flare)


def _threshold_dicts(thresholds: dict[str, Threshold]) -> Settings:
    return {name: asdict(threshold) | _derived(threshold) for name, threshold in thresholds.items()}


def _rebuilt(kind: type, record: Settings) -> Any:
    derived = _DERIVED.get(kind, ())
    return kind(**{name: _restored(name, value) for name, value in record.items() if name not in derived})


def _restored(name: str, value: Any) -> Any:
    """Return a field's value with the classes and tuples that JSON turned into objects and lists."""
    match name:
        case "flares" | "hotspots":
            return tuple(_rebuilt(Flare if name == "flares" else Hotspot, item) for item in value)
        case "thresholds":
            return {key: _rebuilt(Threshold, item) for key, item in value.items()}
        case "intervals":
            return {key: tuple(ends) for key, ends in value.items()}
        case "steps":
            return tuple(map(tuple, value))
    return tuple(value) if name in ("warnings", "at_bounds") else value


def _significance_from(record: Settings) -> PValue | None:
    if "exceedances" not in record:
        return None
    return PValue(
        record["exceedances"],
        record["trials"],
        record["p_value_tail_estimate"],
        record.get("p_value_tail_error"),  # None for the tail fit of a result in format 1
        record.get("p_value_tail_withheld") or "",
        record.get("p_value_tail_is_limit", False),
    )


@dataclass(repr=False, eq=False, kw_only=True)
class Result(ABC):
    kind: str
    settings: Settings
    warnings: tuple[str, ...] = ()
    inputs: dict[str, str] = field(default_factory=dict)
    command: str = ""
    version: str = __version__
    livetime: float | None = None
    model_check: Settings | None = None
    ARRAYS: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def _own_dict(self) -> Settings: ...

    @classmethod
    def from_record(cls, record: Settings, arrays: dict[str, Columns]) -> Self:
        stored = record | arrays | {"significance": _significance_from(record)}
        if "t90_error" in record:
            stored["counted_durations"] = {name: record[name] for name in ("t50", "t50_error", "t90", "t90_error")}
        names = [entry.name for entry in fields(cls) if entry.name in stored or entry.name not in _OPTIONAL]
        return _rebuilt(cls, {name: stored[name] for name in names})

    def to_dict(self) -> Settings:
        """Return the object that `--json` prints."""
        common = ("livetime", "model_check", "settings", "warnings", "inputs", "command", "version")
        return plain({"kind": self.kind, **self._own_dict(), **{key: getattr(self, key) for key in common}})

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `nuflare.load` opens."""
        write_record(path, self.to_dict(), {name: getattr(self, name) for name in self.ARRAYS})


@dataclass(repr=False, eq=False, kw_only=True)
class Tested(Result):
    """A result with one statistic, for which trials give a p-value and an upper limit."""

    ts: float
    events: Columns
    significance: PValue | None = None
    background: Columns = field(default_factory=dict)  # the trials' histogram: ts, count
    thresholds: dict[str, Threshold] = field(default_factory=dict)
    assumed: Settings = field(default_factory=dict)
    curves: Columns = field(default_factory=dict)  # as in Sensitivity
    spectrum: Settings = field(default_factory=dict)
    spectrum_scan: Columns = field(default_factory=dict)

    @property
    def p_value(self) -> float | None:
        return self.significance.value if self.significance else None

    @property
    def upper_limit(self) -> Threshold | None:
        return self.thresholds.get("upper_limit")


def event_rows(result: Tested, events: Ints) -> list[dict[str, float]]:
    return [{name: float(column[index]) for name, column in result.events.items()} for index in events]


def limits_dict(result: Tested) -> Settings:
    thresholds = _threshold_dicts(result.thresholds)
    return {"upper_limit": thresholds.get("upper_limit"), "thresholds": thresholds, "assumed": result.assumed}


@dataclass(repr=False, eq=False, kw_only=True)
class FitRecord(Tested):
    """The flares in one event list, or at one position.

    Attributes
    ----------
    ts : float
        The chosen statistic. With the plain one, twice the log-likelihood ratio of all flares together.
    flares : tuple of Flare
        Best first. Empty if nothing beats background.
    p_value : float or None
        Where trials ran. `significance` has its error and counts.
    significance : PValue or None
    upper_limit : Threshold or None
        A list's 90% limit in detected events, where signal trials ran. `thresholds` and `assumed` are as in
        `SensitivityResult`.
    events : dict of ndarray
        `time`, S/B `weight` and signal `probability`. From `fit_flares`, for every event in the order given; from a
        search, for the events near the source, with their directions and energies.
    model_check : dict or None
        Whether the data look like the fitted background plus flares: `p_value` and `passed`, and after a failure its
        `cause` and `advice`. Without `background_ok`, the result's p-value is no evidence of a flare. With it but
        without `passed`, the detection stands and the parameters are `rough`. None from `fit_flares` with a constant
        rate and no trials.
    steady : dict or None
        From a search, the `ts`, `ns` and `gamma` of a steady source, and whether it `explains_data` as well.
    spectrum : dict
        From a search with an excess: the `model`, the `best` flux and γ, their 68% and 95% `contours` as polygons, and
        the 68% `band` of E² dN/dE over the `energy_range` of the central 90% of the events.
    spectrum_scan : dict of ndarray
        The fall in TS, `delta_ts`, at each `gamma` and `flux` or `fluence`.
    blocks, bins : list of dict
        The rows of a light curve: `start`, `stop`, `livetime` and `ts`; and `ns`, with the `flux` at 1 TeV or the
        `rate` per unit of time. Each of those has an `_interval`, and below a `ts` of 4 a 90% `_limit`.
    livetime, t50, t90 : float or None
        In the unit of the flares' `sigma`. The last two are of all flares together; for blocks, from the cumulative
        counts.
    t50_error, t90_error : float or None
        For blocks.
    rates : dict of ndarray
        Where they vary, the `background` and the `exposure` from each `start` to its `stop`, up to a factor.
    settings : dict
    warnings : tuple of str
    """

    flares: tuple[Flare, ...]
    uptime: Columns = field(default_factory=dict)  # start, stop
    surface: Columns = field(default_factory=dict)  # mu, sigma, ts
    rates: Columns = field(default_factory=dict)  # where they vary: start, stop, background, exposure
    light_curve: Columns = field(default_factory=dict)  # that the profile follows: start, stop, flux
    steady: Settings | None = None
    blocks: list[Settings] = field(default_factory=list)
    bins: list[Settings] = field(default_factory=list)
    counted_durations: Settings = field(default_factory=dict)  # t50, t90 and their errors

    ARRAYS = ("events", "uptime", "surface", "background", "rates", "light_curve", "curves", "spectrum_scan")

    @property
    def t50(self) -> float | None:
        return self.counted_durations.get("t50", duration_of(self.flares, 0.5)) if self.flares else None

    @property
    def t90(self) -> float | None:
        return self.counted_durations.get("t90", duration_of(self.flares, 0.9)) if self.flares else None

    @property
    def t50_error(self) -> float | None:
        return self.counted_durations.get("t50_error")

    @property
    def t90_error(self) -> float | None:
        return self.counted_durations.get("t90_error")

    def top_events(self, count: int = _TOP_EVENTS) -> list[dict[str, float]]:
        """Return the events most likely to be signal."""
        probabilities = self.events["probability"]
        likely = np.flatnonzero(probabilities > 1e-3)
        best = likely[np.argsort(-probabilities[likely], kind="stable")[:count]]
        return event_rows(self, best)

    def _own_dict(self) -> Settings:
        return {
            "ts": self.ts,
            "flares": [_flare_dict(flare) for flare in self.flares],
            "t50": self.t50,
            "t90": self.t90,
            **self.counted_durations,
            **{name: value for name in ("steady", "blocks", "bins", "spectrum") if (value := getattr(self, name))},
            **(self.significance.to_dict() if self.significance else {}),
            **(limits_dict(self) if self.thresholds else {}),
            "top_events": self.top_events(),
        }


@dataclass(frozen=True)
class Hotspot:
    """One source of a catalogue, or one hot spot of a scan.

    Attributes
    ----------
    name : str
    ra, dec : float
        Degrees. For an alert, the best position in its error region.
    ts : float
    flares : tuple of Flare
    p_value : float or None
        Local: not corrected for the other positions that were searched.
    extrapolated : bool
        Whether `p_value` comes from importance sampling, because fewer than ten plain trials reached `ts`.
    p_value_error : float or None
    p_value_is_limit : bool
        The trials tell only that the p-value is no higher.
    tail_withheld : str
        Why importance sampling gave no estimate, where one was due.
    on_pile_up : bool
        Whether it lies on a pile-up of misreconstructed tracks at a pole.
    model_check, steady : dict or None
        As in `FitResult`.
    """

    name: str
    ra: float
    dec: float
    ts: float
    flares: tuple[Flare, ...]
    p_value: float | None
    extrapolated: bool
    on_pile_up: bool = False
    model_check: Settings | None = None
    p_value_error: float | None = None
    p_value_is_limit: bool = False
    tail_withheld: str = ""
    steady: Settings | None = None


@dataclass(repr=False, eq=False, kw_only=True)
class Sky(Result):
    """A catalogue search or a sky scan.

    Attributes
    ----------
    hotspots : tuple of Hotspot
        Best first.
    p_value : float or None
        Post-trial, of the best. `significance` has its error and counts.
    significance : PValue or None
    binomial : dict or None
        A catalogue's binomial test: the number of `sources` in the least likely excess, its `local_p_value`, and its
        post-trial `p_value`.
    sky : dict of ndarray
        A scan's pixels: `pixel` in RING order, `ra`, `dec`, `ts`, `p_value`, `ns`, `mu`, `sigma` and `gamma`.
    settings : dict
    warnings : tuple of str
    """

    hotspots: tuple[Hotspot, ...]
    significance: PValue | None = None
    binomial: Settings | None = None
    sky: Columns = field(default_factory=dict)
    ARRAYS = ("sky",)

    @property
    def p_value(self) -> float | None:
        return self.significance.value if self.significance else None

    def _own_dict(self) -> Settings:
        hotspots = [{**vars(spot), "flares": [_flare_dict(flare) for flare in spot.flares]} for spot in self.hotspots]
        best = {key: hotspots[0][key] for key in ("ts", "flares")} if hotspots else {"ts": 0.0, "flares": []}
        significance = self.significance.to_dict() if self.significance else {}
        return {**best, **significance, **({"binomial": self.binomial} if self.binomial else {}), "hotspots": hotspots}


@dataclass(repr=False, eq=False, kw_only=True)
class Sensitivity(Result):
    """The signal that a search needs.

    Attributes
    ----------
    thresholds : dict of Threshold
        `sensitivity` (90% of signal trials pass the background's median), `discovery_3sigma` and `discovery_5sigma`
        (half pass that significance), and `upper_limit` (90% pass the data). A discovery potential whose level the
        trials do not tell is left out, with a warning.
    assumed : dict
        The `gamma` and the `profile` of the signal, and the `energy_range` in GeV that holds its central 90%.
    by_decade : list of dict
        The sensitivity to an E⁻² spectrum within each `energy_range`: `events`, and `e2_fluence` or `e2_flux`.
    settings : dict
    """

    thresholds: dict[str, Threshold]
    curves: Columns  # the passing rate of each threshold, by `events` injected
    assumed: Settings = field(default_factory=dict)
    by_decade: list[Settings] = field(default_factory=list)
    ARRAYS = ("curves",)

    def _own_dict(self) -> Settings:
        return {"thresholds": _threshold_dicts(self.thresholds), "assumed": self.assumed, "by_decade": self.by_decade}


def rate_columns(rates: Rates, origin: float) -> Columns:
    edges, (background, exposure) = on_common_pieces(rates)
    live = background > 0
    times = {"start": origin + edges[:-1][live], "stop": origin + edges[1:][live]}
    return {**times, "background": background[live], "exposure": exposure[live]}
