"""Pilots: the allocations, and a 5G NR cell with its sounding reference signals."""
