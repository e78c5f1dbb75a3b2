"""A KrakenSDR, through the TCP interface of its firmware, Heimdall."""
