"""S/B weights: from a season's events to the batch that a maximizer fits."""
