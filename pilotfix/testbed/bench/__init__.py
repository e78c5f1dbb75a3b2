"""The jobs at the bench: calibrating, checking, transmitting and emulating."""
