"""Present results as text, plots, tables and HTML."""
