"""What the analyses find, and its form in JSON. The public classes in `api/results.py` add text and plots."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from typing import ClassVar, Self

import numpy as np

from nuflare.arrays import Columns, Ints
from nuflare.files import PathLike
from nuflare.flares.model.rates import Rates, on_common_pieces
from nuflare.results.flare import Flare, duration_of
from nuflare.results.storage import plain, write_record
from nuflare.results.threshold import Threshold, threshold_dict, threshold_from
from nuflare.settings import Settings
from nuflare.trials.significance import PValue
from nuflare.trials.tail import Estimate
from nuflare.version import __version__

_TOP_EVENTS = 20
_DERIVED = ("peak", "t50", "t90")


def _flare_dict(flare: Flare) -> Settings:
    given = {key: value for key, value in asdict(flare).items() if value is not None}
    return given | {name: getattr(flare, name) for name in _DERIVED}


def _flares_from(record: Settings) -> tuple[Flare, ...]:
    def restore(flare: Settings) -> Flare:
        intervals = {name: tuple(ends) for name, ends in flare["intervals"].items()}
        given = {name: value for name, value in flare.items() if name not in _DERIVED}
        if "steps" in given:
            given["steps"] = tuple(map(tuple, given["steps"]))
        return Flare(**{**given, "intervals": intervals, "at_bounds": tuple(flare["at_bounds"])})

    return tuple(map(restore, record["flares"]))


def _limit_fields(record: Settings) -> Settings:
    thresholds = {name: threshold_from(fields) for name, fields in record.get("thresholds", {}).items()}
    return {"thresholds": thresholds, "assumed": record.get("assumed", {})}


def _significance_from(record: Settings | None) -> PValue | None:
    if not record or "exceedances" not in record:
        return None
    tail = Estimate(
        record["p_value_tail_estimate"],
        record.get("p_value_tail_error"),  # None for the tail fit of a result in format 1
        record.get("p_value_tail_withheld") or "",
        record.get("p_value_tail_is_limit", False),
    )
    return PValue(record["exceedances"], record["trials"]).with_tail(tail)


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
    @abstractmethod
    def _own_fields(cls, record: Settings) -> Settings: ...

    @classmethod
    def from_record(cls, record: Settings, arrays: dict[str, Columns]) -> Self:
        common = {
            key: record[key] for key in ("kind", "settings", "inputs", "command", "version", "livetime", "model_check")
        }
        groups: Settings = {name: arrays[name] for name in cls.ARRAYS if name != "curves" or name in arrays}
        return cls(**common, warnings=tuple(record["warnings"]), **groups, **cls._own_fields(record))

    def to_dict(self) -> Settings:
        """The object that `--json` prints."""
        common = {key: getattr(self, key) for key in ("settings", "warnings", "inputs", "command", "version")}
        return plain(
            {
                "kind": self.kind,
                **self._own_dict(),
                "livetime": self.livetime,
                "model_check": self.model_check,
                **common,
            }
        )

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `nuflare.load` opens."""
        write_record(path, self.to_dict(), {name: getattr(self, name) for name in self.ARRAYS})


@dataclass(repr=False, eq=False, kw_only=True)
class Tested(Result):
    """A result with one statistic, which trials give a p-value and an upper limit."""

    ts: float
    events: Columns
    significance: PValue | None = None
    background: Columns = field(default_factory=dict)  # the trials' histogram: ts, count
    thresholds: dict[str, Threshold] = field(default_factory=dict)
    assumed: Settings = field(default_factory=dict)
    curves: Columns = field(default_factory=dict)  # as in Sensitivity

    @property
    def p_value(self) -> float | None:
        return self.significance.value if self.significance else None

    @property
    def upper_limit(self) -> Threshold | None:
        return self.thresholds.get("upper_limit")


def event_rows(result: Tested, events: Ints) -> list[dict[str, float]]:
    return [{name: float(column[index]) for name, column in result.events.items()} for index in events]


def limits_dict(result: Tested) -> Settings:
    thresholds = {name: threshold_dict(threshold) for name, threshold in result.thresholds.items()}
    return {"upper_limit": thresholds.get("upper_limit"), "thresholds": thresholds, "assumed": result.assumed}


def tested_fields(record: Settings) -> Settings:
    return {"ts": record["ts"], "significance": _significance_from(record), **_limit_fields(record)}


@dataclass(repr=False, eq=False, kw_only=True)
class Fit(Tested):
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
        Of a list, at 90%, where signal trials ran. `thresholds` and `assumed` are as in `SensitivityResult`.
    events : dict of ndarray
        `time`, S/B `weight` and signal `probability`. From `fit_flares`, for every event in the order given; from a
        search, for the events near the source, with their directions and energies.
    model_check : dict or None
        Whether the data look like the fitted background plus flares: `p_value` and `passed`, and after a failure its
        `cause` and `advice`. Without `passed`, `p_value` is no evidence of a flare. None from `fit_flares` with a
        constant rate and no trials.
    livetime, t50, t90 : float or None
        In the unit of the flares' `sigma`. The last two are of all flares together.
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
    ARRAYS = ("events", "uptime", "surface", "background", "rates", "light_curve", "curves")

    @property
    def t50(self) -> float | None:
        return duration_of(self.flares, 0.5) if self.flares else None

    @property
    def t90(self) -> float | None:
        return duration_of(self.flares, 0.9) if self.flares else None

    def top_events(self, count: int = _TOP_EVENTS) -> list[dict[str, float]]:
        """The events most likely to be signal."""
        probabilities = self.events["probability"]
        likely = np.flatnonzero(probabilities > 1e-3)
        best = likely[np.argsort(-probabilities[likely], kind="stable")[:count]]
        return event_rows(self, best)

    def _own_dict(self) -> Settings:
        significance = self.significance.to_dict() if self.significance else {}
        flares = [_flare_dict(flare) for flare in self.flares]
        return {
            "ts": self.ts,
            "flares": flares,
            "t50": self.t50,
            "t90": self.t90,
            **significance,
            **(limits_dict(self) if self.thresholds else {}),
            "top_events": self.top_events(),
        }

    @classmethod
    def _own_fields(cls, record: Settings) -> Settings:
        return {"flares": _flares_from(record), **tested_fields(record)}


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
        Whether `p_value` comes from tilted trials, because fewer than ten plain ones reached `ts`.
    p_value_error : float or None
    p_value_is_limit : bool
        The trials tell only that the p-value is no higher.
    tail_withheld : str
        Why tilted trials gave no estimate, where one was due.
    on_pile_up : bool
        Whether it lies on a pile-up of misreconstructed tracks at a pole.
    model_check : dict or None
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

    @classmethod
    def _own_fields(cls, record: Settings) -> Settings:
        hotspots = tuple(Hotspot(**{**spot, "flares": _flares_from(spot)}) for spot in record["hotspots"])
        return {"hotspots": hotspots, "significance": _significance_from(record), "binomial": record.get("binomial")}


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
        thresholds = {name: threshold_dict(threshold) for name, threshold in self.thresholds.items()}
        return {"thresholds": thresholds, "assumed": self.assumed, "by_decade": self.by_decade}

    @classmethod
    def _own_fields(cls, record: Settings) -> Settings:
        return {**_limit_fields(record), "by_decade": record.get("by_decade", [])}


def rate_columns(rates: Rates, origin: float) -> Columns:
    edges, (background, exposure) = on_common_pieces(rates)
    live = background > 0
    times = {"start": origin + edges[:-1][live], "stop": origin + edges[1:][live]}
    return {**times, "background": background[live], "exposure": exposure[live]}
