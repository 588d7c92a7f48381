"""Neutrino events, seasons and detector responses; their S/B weights; and background by scrambling."""
