"""Scenes, ray tracing, motion, clocks, the simulated radio and emulated devices."""
