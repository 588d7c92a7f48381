"""What every analysis shares: a sampler draws batches, a maximizer fits them, and an engine runs the trials."""
