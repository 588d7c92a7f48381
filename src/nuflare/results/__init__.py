"""What the analyses find, and the files that keep it."""
