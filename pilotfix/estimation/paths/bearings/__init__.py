"""What an array can tell about direction: bearings, cones and their rivals."""
