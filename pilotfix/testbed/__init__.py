"""The jobs that users run: the only place that wires the other parts together."""
