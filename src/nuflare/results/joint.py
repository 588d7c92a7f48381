"""The result of a stack or of a follow-up."""

from dataclasses import dataclass, field

import numpy as np

from nuflare.arrays import Columns
from nuflare.results.records import Result, likeliest_events, significance_from
from nuflare.results.threshold import Threshold, threshold_dict, threshold_from
from nuflare.settings import Settings
from nuflare.trials.significance import PValue

_PLAIN = ("ts", "ns", "gamma", "fluence", "ra", "dec", "assumed", "sources")


@dataclass(repr=False, eq=False, kw_only=True)
class Joint(Result):
    """A stack of sources, or the follow-up of a sky map.

    Attributes
    ----------
    ts : float
        For a follow-up, the highest TS + 2 ln(P / P_max).
    ns, gamma, fluence : float
        The fluence is dN/dE at 1 TeV over time, in 1 / (GeV cm²), of all sources together. It and `gamma` are None
        without energies.
    intervals : dict
        68% profile-likelihood (low, high) of those.
    ra, dec : float or None
        A follow-up's best position.
    p_value : float or None
        Where trials ran; a follow-up's allows for the whole map. `significance` has its error and counts.
    upper_limit : Threshold or None
        At 90%. `thresholds` also has the sensitivity and, on request, the discovery potentials.
    assumed : dict
        As in `SensitivityResult`.
    sources : list of dict
        Of a stack, those that contribute most first: `name`, `ra`, `dec`, `start`, `stop`, the `share` of a signal that
        each would bring, its part `ns` of the fitted one, and its `number` among the sources that were fitted.
    events : dict of ndarray
        The events that weigh most, with their signal `probability`; in a stack, with the number of their `source`.
    sky : dict of ndarray
        A follow-up's pixels: `ra`, `dec`, `size`, `probability` and `ts`.
    """

    ts: float
    ns: float
    gamma: float | None
    fluence: float | None
    intervals: dict[str, tuple[float, float]]
    events: Columns
    ra: float | None = None
    dec: float | None = None
    significance: PValue | None = None
    thresholds: dict[str, Threshold] = field(default_factory=dict)
    assumed: Settings = field(default_factory=dict)
    sources: list[Settings] = field(default_factory=list)
    background: Columns = field(default_factory=dict)  # the trials' histogram
    curves: Columns = field(default_factory=dict)  # as in Sensitivity
    sky: Columns = field(default_factory=dict)
    ARRAYS = ("events", "background", "curves", "sky")

    @property
    def p_value(self) -> float | None:
        return self.significance.value if self.significance else None

    @property
    def upper_limit(self) -> Threshold | None:
        return self.thresholds.get("upper_limit")

    def top_events(self, count: int = 20) -> list[dict[str, float]]:
        """The events most likely to be signal; without any signal, those that weigh most."""
        return likeliest_events(self.events, np.argsort(-self.events["weight"], kind="stable")[:count])

    def _own_dict(self) -> Settings:
        thresholds = {name: threshold_dict(threshold) for name, threshold in self.thresholds.items()}
        return {
            **{name: getattr(self, name) for name in _PLAIN},
            "intervals": self.intervals,
            **(self.significance.to_dict() if self.significance else {"p_value": None}),
            "upper_limit": thresholds.get("upper_limit"),
            "thresholds": thresholds,
            "top_events": self.top_events(),
        }

    @classmethod
    def _own_fields(cls, record: Settings) -> Settings:
        return {
            **{name: record[name] for name in _PLAIN},
            "intervals": {name: tuple(ends) for name, ends in record["intervals"].items()},
            "significance": significance_from(record),
            "thresholds": {name: threshold_from(fields) for name, fields in record["thresholds"].items()},
        }
