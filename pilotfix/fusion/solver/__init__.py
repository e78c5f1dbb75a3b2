"""A Kalman smoother with a border of constants, and the cost that it minimises. No physics."""
