"""What the unknowns are, how they change, and what a factor must say of a measurement."""
