"""The default method as it runs: a filter step for each pilot, and smoothing over a window."""
