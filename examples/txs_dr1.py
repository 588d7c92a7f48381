"""Redo Karl & Eller's analysis of TXS 0506+056 on IceCube's 10-year release, then search it globally.

    python examples/txs_dr1.py [RELEASE [SEASONS]]

Without a path, the release is downloaded.
"""

import sys

import nuflare

ALERT = 58018.8711856  # IceCube-170922A prompted the search, so it must not count as evidence

release = sys.argv[1] if len(sys.argv) > 1 else "icetracks-dr1"
seasons = sys.argv[2] if len(sys.argv) > 2 else "IC86_II-VII"
data = nuflare.open_dataset(release, seasons, progress=True)

for method in ("em-published", "global"):
    search = nuflare.FlareSearch(data, "TXS 0506+056", method=method, exclude=[ALERT])
    result = search.fit(trials=1000, progress=True)
    result.report(f"out/txs-{method}")
    print(f"{method}:\n{result}\n")
