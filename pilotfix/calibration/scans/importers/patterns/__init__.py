"""Far-field patterns from solvers and antenna ranges, one for each port."""
