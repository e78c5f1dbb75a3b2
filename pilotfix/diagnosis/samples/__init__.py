"""Checks of one node's own samples: its ports, its pilots and the steadiness of its phases."""
