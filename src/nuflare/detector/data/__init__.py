"""Neutrino events, their seasons and data sets, and positions on the sky."""
