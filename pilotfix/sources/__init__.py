"""Samples and channel estimates from other software (docs/tools.md)."""
