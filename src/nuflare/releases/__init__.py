"""Neutrino data: IceCube's releases and plain tables, their download and their cache."""
