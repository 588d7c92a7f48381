"""How much signal each method needs."""

import numpy as np

import nuflare
from benchmarks.common import TXS, print_table

CHOICES = {"`global`": {}, "`penalised`": {"statistic": "penalised"}, "`marginal`": {"statistic": "marginal"}}


def sensitivity():
    """The 90% sensitivity relative to `em`, on 11 years of the built-in detector, for an E^-2 flare at any time."""
    data, rows = nuflare.simulate(TXS), []
    for gamma in (2.0, None):
        for sigma in (10, 55):

            def needed(gamma=gamma, sigma=sigma, **options):
                search = nuflare.FlareSearch(data, TXS, gamma=gamma, **options)
                # Where gamma is free, `em` runs 13 times in each trial.
                counts = {"trials": 20_000, "signal_trials": 3000} if gamma else {"trials": 4000, "signal_trials": 600}
                return search.sensitivity(nuflare.Injection(sigma=sigma), by_decade=False, **counts).thresholds[
                    "sensitivity"
                ]

            em, ratios = needed(method="em"), []
            for other in (needed(**options) for options in CHOICES.values()):
                error = np.hypot(other.events_error / other.events, em.events_error / em.events)
                ratios.append(f"{other.events / em.events:.2f} ± {error * other.events / em.events:.2f}")
            rows.append((gamma or "free", sigma, f"{em.events:.2f} ± {em.events_error:.2f}", *ratios))
    print_table(["γ", "σ (days)", "Events that `em` needs", *CHOICES], rows)
