"""A model check as results hold it: with the likely cause of a failure, and the option that helps."""

from nuflare.analysis.model_check import ModelCheck
from nuflare.flares.hypothesis import Hypothesis
from nuflare.settings import Settings


def _shape_advice(hypothesis: Hypothesis) -> str:
    if hypothesis.fixed:
        return "the excess has another shape than the fixed one. Try a free flare"
    others = " or ".join(f"--shape {shape}" for shape in ("pulse", "box") if shape != hypothesis.shape)
    return f"the flare has another shape, or there are more. Try {others}, or more --flares"


def verdict(check: ModelCheck, background_advice: str, hypothesis: Hypothesis) -> Settings:
    outcome: Settings = {"p_value": check.p_value, "passed": check.passed}
    if check.passed:
        return outcome
    advice = _shape_advice(hypothesis) if check.cause == "shape" else background_advice
    return outcome | {"cause": check.cause, "advice": f"Most likely {advice}."}


def distrust(outcome: Settings | None) -> str:
    """Return why no small p-value should be estimated, if the check failed."""
    return "" if outcome is None or outcome["passed"] else "the model check failed"
