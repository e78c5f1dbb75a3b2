"""Reports and the live dashboard."""
