"""What the user is given: events that stand until they are withdrawn, and wider sigmas."""
