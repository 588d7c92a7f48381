"""The background that the data show: by declination and energy, over the year, and in arrival time."""
