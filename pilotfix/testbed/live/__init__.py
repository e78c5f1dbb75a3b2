"""Nodes and the fusion host as processes that work as the samples come (docs/live.md)."""
