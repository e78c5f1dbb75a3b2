"""The sections of the session file."""
