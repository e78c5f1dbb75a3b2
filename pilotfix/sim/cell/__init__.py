"""A simulated 5G cell: phones that send SRS, and the data and downlink around it."""
