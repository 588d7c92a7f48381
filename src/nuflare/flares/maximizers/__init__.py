"""The ways to maximise the likelihood: one class each, and the table that picks one for a hypothesis."""
