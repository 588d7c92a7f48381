"""Flares in a plain event list, with its background and its steady source known or estimated."""
