"""The `global` search for a Gaussian: scan a grid, then climb by Newton's method."""
