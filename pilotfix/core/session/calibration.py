"""A node's `calibration` section."""

from pilotfix.core.session.fields import Section


class CalibrationSettings(Section):
    """Where the receiver's response comes from."""
