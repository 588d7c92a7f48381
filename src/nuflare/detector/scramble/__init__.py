"""Background trials. Each kind draws only the scrambled events that its search can see."""
