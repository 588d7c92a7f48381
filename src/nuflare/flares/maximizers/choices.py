"""The table that picks a maximizer. It looks at the hypothesis alone, and never at the data."""

from collections.abc import Callable
from dataclasses import replace

from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import Conventions, Maximizer
from nuflare.flares.maximizers.beside_steady import BesideSteady
from nuflare.flares.maximizers.best_flare import BestFlare, BestGaussian
from nuflare.flares.maximizers.blocks import BestPartition
from nuflare.flares.maximizers.brute_force import BruteForce
from nuflare.flares.maximizers.em import ExpectationMaximization
from nuflare.flares.maximizers.fixed import FixedProfile
from nuflare.flares.maximizers.folded import Folded
from nuflare.flares.maximizers.light_curve import BestTemplate
from nuflare.flares.maximizers.several import SeveralFlares
from nuflare.flares.model.exposure import Exposure
from nuflare.flares.model.series import Model
from nuflare.flares.profiles.template import Templates
from nuflare.flares.search.grid import Grids, grids_for, tabulated

# The first row that applies is taken.
MAXIMIZERS: dict[type[Maximizer], Callable[[Hypothesis], object]] = {
    BestGaussian: lambda hypothesis: hypothesis.seeks_one_gaussian,
    BestPartition: lambda hypothesis: hypothesis.seeks_blocks,
    BesideSteady: lambda hypothesis: hypothesis.beside_steady,
    BestTemplate: lambda hypothesis: isinstance(hypothesis.fixed, Templates),
    FixedProfile: lambda hypothesis: hypothesis.fixed,
    ExpectationMaximization: lambda hypothesis: hypothesis.method.startswith("em") and hypothesis.flares != "auto",
    SeveralFlares: lambda hypothesis: hypothesis.flares != 1,
    Folded: lambda hypothesis: hypothesis.period,
    BruteForce: lambda hypothesis: hypothesis.method == "brute-force",
    BestFlare: lambda hypothesis: True,
}


def shared_grids(hypothesis: Hypothesis, exposure: Exposure) -> Grids:
    """Return the grids for many fits with one exposure."""
    grids = grids_for(hypothesis.sigma_range, hypothesis.statistic == "marginal", exposure.span)
    is_searched = hypothesis.method == "global" and not hypothesis.fixed and hypothesis.shape in ("gaussian", "pulse")
    if not is_searched or hypothesis.period:
        return grids
    return Grids(tabulated(grids.search, exposure), grids.average and tabulated(grids.average, exposure))


def maximizer_for(
    model: Model, hypothesis: Hypothesis, conventions: Conventions, grids: Grids | None = None
) -> Maximizer:
    """Return the maximizer of a hypothesis. Many that share an exposure may share their `grids`."""
    chosen = next(maximizer for maximizer, applies in MAXIMIZERS.items() if applies(hypothesis))
    if chosen is BesideSteady:
        return BesideSteady(maximizer_for(model, replace(hypothesis, beside_steady=False), conventions, grids))
    if chosen is SeveralFlares:
        return SeveralFlares(maximizer_for(model, hypothesis.with_flares(1), conventions, grids), hypothesis.flares)
    return chosen(model, hypothesis, conventions, grids)
