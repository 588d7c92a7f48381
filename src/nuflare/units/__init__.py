"""Times, durations, angles and energies as people write them."""
