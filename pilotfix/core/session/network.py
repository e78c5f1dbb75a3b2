"""The `network` section."""

from pilotfix.core.session.fields import Section


class NetworkSettings(Section):
    """How nodes reach the fusion host."""
