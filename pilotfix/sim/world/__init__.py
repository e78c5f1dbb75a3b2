"""What is true in a simulation: scenes, routes, users and clocks."""
