"""Runs in flarestack's own environment: fits a list of sources in the 2010–2012 release, by direction and time alone.

Arguments: the list, in flarestack's older layout; the name of a time PDF; and degrees by which to turn the list in RA.
Prints a line of JSON for each turn. flarestack 2.4.10 stacks in this way only with NumPy below 1.24.
"""

import json
import sys
import tempfile
import time

import numpy as np
from flarestack.core.data_types import catalogue_dtype
from flarestack.core.minimisation import MinimisationHandler
from flarestack.data.public import icecube_ps_3_year

listed = np.load(sys.argv[1])
catalogue = np.ones(len(listed), catalogue_dtype)
names = {"ra_rad": "ra", "dec_rad": "dec", "source_name": "Name", "ref_time_mjd": "Ref Time (MJD)"}
for new, old in (names | {"start_time_mjd": "Start Time (MJD)", "end_time_mjd": "End Time (MJD)"}).items():
    catalogue[new] = listed[old]

profile = {"time_pdf_name": sys.argv[2]}
spectrum = {"energy_pdf_name": "power_law", "gamma": 2.0}
likelihood = {"llh_name": "spatial", "llh_sig_time_pdf": profile, "llh_bkg_time_pdf": {"time_pdf_name": "steady"}}
injection = {"injection_energy_pdf": spectrum, "injection_sig_time_pdf": profile}
for turn in map(float, sys.argv[3:]):
    catalogue["ra_rad"] = (listed["ra"] + np.radians(turn)) % (2 * np.pi)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/catalogue.npy", catalogue)
        settings = {"name": "peer", "mh_name": "fixed_weights", "dataset": icecube_ps_3_year, "catalogue": path}
        handler = MinimisationHandler.create(settings | {"llh_dict": likelihood, "inj_dict": injection})
        data = {name: season.get_exp_data() for name, season in handler.seasons.items()}
        handler.run_trial(data)
        start = time.perf_counter()
        fit = handler.run_trial(data)
        seconds = time.perf_counter() - start
        # Its term for each source leaves out the events that lie only near other sources. Here that is put back.
        near = [
            handler.get_likelihood(name).select_spatially_coincident_data(events, catalogue).sum()
            for name, events in data.items()
        ]
        omitted = sum(near) / sum(map(len, data.values())) * (1 - 1 / len(catalogue))
        statistic = handler.trial_function(data)
        strengths = np.arange(0, 60, 0.1)
        mended = [np.sum(statistic([ns])) - 2 * ns * omitted for ns in strengths]
    found = {"ts": float(fit["TS"]), "ns": float(fit["Parameters"]["n_s"]), "seconds": seconds}
    print(json.dumps(found | {"mended_ts": max(mended), "mended_ns": strengths[np.argmax(mended)]}))
