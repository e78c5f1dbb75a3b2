"""From each route's errors to figures with confidence intervals, tables and a page."""
