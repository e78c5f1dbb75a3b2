"""The reports on a result folder and on an array file."""
