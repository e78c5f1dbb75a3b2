"""Simulated arrays, front ends and radios."""
