"""Pilots: the allocations, and the 5G NR sounding reference signal."""
