"""Many positions at once: catalogues and scans."""
