"""The proposals of importance sampling, in time alone."""
