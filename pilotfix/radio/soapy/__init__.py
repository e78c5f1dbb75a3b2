"""Devices that are reached through SoapySDR."""
