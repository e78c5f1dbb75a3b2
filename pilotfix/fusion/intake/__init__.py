"""From measurements on the nodes' own clocks to the columns that factors read."""
