"""From measurements to positions, clocks and the nodes' poses (docs/fusion.md)."""

from pilotfix.fusion.engine import Fusion
from pilotfix.fusion.refinement import refine

__all__ = ["Fusion", "refine"]
