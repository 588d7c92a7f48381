"""p is uniform: every p-value that a command prints, on data sets without any source."""

from collections import defaultdict

from sweep.verdicts import Tally

_TRIALS = 9  # with which p ≤ 0.1 and p ≤ 0.5 have exactly those chances


def p_values(analysis, choose, rng, effort):
    found = defaultdict(list)
    for _ in range(effort * (5 if analysis.is_slow else 12)):
        for name, p in analysis.p_values(analysis.data(rng), _TRIALS, int(rng.integers(1 << 30))).items():
            found[name].append(p)
    # Ties make a p-value too large. Only the best of all free flares in neutrinos hardly ever ties.
    free = not {"mu", "box", "steady", "light_curve", "window", "flares", "method", "sigma", "shape"} & set(
        analysis.options
    )
    never_ties = free and analysis.command in ("search", "trials") and "sigma_range" not in analysis.options
    for name, values in found.items():
        for level in (0.1, 0.5):
            small = [p <= level + 1e-9 for p in values]
            yield Tally.of(f"{analysis.command}: {name} ≤ {level}", small, level * never_ties, level)
