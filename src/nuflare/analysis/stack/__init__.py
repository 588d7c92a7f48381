"""The samplers of a stack of sources and of a sky map's follow-up."""
