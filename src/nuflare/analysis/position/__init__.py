"""The sampler of one position on the sky."""
