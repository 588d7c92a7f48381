"""The result of a stack or of a follow-up."""

from dataclasses import dataclass, field

import numpy as np

from nuflare.arrays import Columns
from nuflare.results.records import Tested, event_rows, limits_dict
from nuflare.settings import Settings


@dataclass(repr=False, eq=False, kw_only=True)
class Joint(Tested):
    """A stack of sources, or the follow-up of a sky map.

    Attributes
    ----------
    ts : float
        For a follow-up, the highest TS + 2 ln(P / P_max).
    ns, gamma, fluence : float
        The fluence is dN/dE at 1 TeV over time, in 1 / (GeV cm²), of all sources together. It and `gamma` are None
        without energies.
    intervals : dict
        The 68% (low, high) of those, from the profile likelihood or, with `calibrate_intervals`, from simulations.
    model_multiple : float or None
        For a tabulated spectrum, all sources together over the model.
    spectrum, spectrum_scan : dict
        As in `FitResult`.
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

    ns: float
    gamma: float | None
    fluence: float | None
    intervals: dict[str, tuple[float, float]]
    ra: float | None = None
    dec: float | None = None
    model_multiple: float | None = None
    sources: list[Settings] = field(default_factory=list)
    sky: Columns = field(default_factory=dict)

    ARRAYS = ("events", "background", "curves", "sky", "spectrum_scan")

    def top_events(self, count: int = 20) -> list[dict[str, float]]:
        """Return the events most likely to be signal; without any signal, those that weigh most."""
        return event_rows(self, np.argsort(-self.events["weight"], kind="stable")[:count])

    def _own_dict(self) -> Settings:
        return {
            **{
                name: getattr(self, name)
                for name in ("ts", "ns", "gamma", "fluence", "ra", "dec", "sources", "intervals")
            },
            **(self.significance.to_dict() if self.significance else {"p_value": None}),
            **limits_dict(self),
            **{
                name: value
                for name in ("model_multiple", "spectrum")
                if (value := getattr(self, name)) not in (None, {})
            },
            "top_events": self.top_events(),
        }
