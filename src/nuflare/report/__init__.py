"""Text, plots and HTML: functions of results."""
