"""The shapes in time that a flare can have: one file each, and a table of them."""
