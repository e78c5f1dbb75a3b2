"""From measurements to positions and clocks."""
