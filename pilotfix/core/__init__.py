"""Time, geometry, pilots, records and files: what every other part shares."""
