"""Scrambles that lean toward a flare, for importance sampling."""
