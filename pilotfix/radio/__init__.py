"""The Radio protocol and the drivers behind it."""
