"""What all samplers of neutrino data share."""
