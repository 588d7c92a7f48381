"""Run SkyLLH, the peer that nuflare is measured against, on a release in the DR1 layout.

SkyLLH is GPL. It is only ever called, from here, and never by the package.

    python benchmarks/peer.py BASE SEASONS RA DEC [--trials N] [--steady]

BASE holds the folder `icecube_10year_ps`. Prints one JSON object.
"""

import argparse
import json
import logging
import time
from typing import Any

import numpy as np

# `em_fit` divides its background term by the fraction of the sky within 10 degrees.
EM_FIT_SKY_FRACTION = (1 - np.cos(np.radians(10))) / 2


def _context(base: str, seasons: str, ra: float, dec: float) -> dict[str, Any]:
    import skyllh
    from skyllh.core.config import Config
    from skyllh.core.source_model import PointLikeSource

    logging.disable(logging.WARNING)
    cfg = Config()
    cfg["repository"]["download_from_origin"] = False
    datasets = skyllh.create_datasets("IceTracks-DR1", cfg=cfg, base_path=base, names=seasons)
    source = PointLikeSource(ra=np.radians(ra), dec=np.radians(dec))
    return {"cfg": cfg, "datasets": datasets, "source": source}


def flare(base: str, seasons: str, ra: float, dec: float, trials: int = 0) -> dict[str, float]:
    """SkyLLH's best flare, and the seconds that each stage took."""
    from skyllh.analyses.i3.publicdata_ps import time_dependent_ps as peer

    start = time.perf_counter()
    # The start value only has to overlap the season.
    start_flare = {"mu": 57000, "sigma": 62} if seasons == "IC86_II-VII" else {"mu": 55500, "sigma": 1000}
    analysis = peer.create_analysis(**_context(base, seasons, ra, dec), gauss=start_flare)
    ts, em, (ns, gamma) = peer.unblind_single_flare(analysis)
    result = {"mu": em["mu"], "sigma": em["sigma"], "ns": ns, "gamma": gamma, "ts": ts}
    result["search_seconds"] = time.perf_counter() - start
    if trials:
        start = time.perf_counter()
        peer.do_trials_with_em(analysis, n=trials, ncpu=1)
        result["trial_seconds"] = (time.perf_counter() - start) / trials
    return {key: float(value) for key, value in result.items()}


def steady(base: str, seasons: str, ra: float, dec: float, cutoff: float = np.inf) -> dict[str, float]:
    """SkyLLH's steady-source fit, and the E^-2 flux at 1 TeV that gives one event."""
    from skyllh.analyses.i3.publicdata_ps import time_integrated_ps as peer
    from skyllh.core.random import RandomStateService

    analysis = peer.create_analysis(**_context(base, seasons, ra, dec), refplflux_Ec=cutoff)
    ts, best, _ = analysis.unblind(minimizer_rss=RandomStateService(seed=1))
    flux = analysis.calculate_fluxmodel_scaling_factor()
    return {"ts": float(ts), "ns": float(best["ns"]), "gamma": float(best["gamma"]), "flux": float(flux)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base")
    parser.add_argument("seasons")
    parser.add_argument("ra", type=float)
    parser.add_argument("dec", type=float)
    parser.add_argument("--trials", type=int, default=0)
    parser.add_argument("--steady", action="store_true")
    args = parser.parse_args()
    where = (args.base, args.seasons, args.ra, args.dec)
    print(json.dumps(steady(*where) if args.steady else flare(*where, trials=args.trials)))
