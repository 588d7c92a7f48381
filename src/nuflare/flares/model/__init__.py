"""The statistical model: events, rates, and the likelihood of a flare."""
