"""How the detector sees a source: its response, its point-spread function, and simulated signal events."""
