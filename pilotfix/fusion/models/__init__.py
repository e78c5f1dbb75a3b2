"""What is believed of users, clocks, nodes and links. Each model is written once."""
