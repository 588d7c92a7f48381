"""Flare fits in time alone: the exposure, the likelihood and its maximizers. Nothing here is specific to neutrinos."""
