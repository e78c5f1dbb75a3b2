"""The one reader for tables."""
