"""From measurements to positions and clocks (docs/fusion.md)."""

from pilotfix.fusion.engine import Fusion

__all__ = ["Fusion"]
