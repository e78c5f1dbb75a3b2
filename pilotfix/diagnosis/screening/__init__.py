"""Mistakes that show without a fit: in the session alone, or in the run of a log's numbers."""
