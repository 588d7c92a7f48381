"""Any table: its format, columns, times, angles and good-time intervals."""
