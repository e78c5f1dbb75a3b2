"""Locate radio transmitters and synchronise clocks with SDR antenna arrays."""

__version__ = "0.1.0"
