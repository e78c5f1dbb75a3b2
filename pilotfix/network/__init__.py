"""The ZeroMQ transport between nodes and the fusion host."""
