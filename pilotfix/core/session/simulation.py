"""The `simulation` section."""

from pilotfix.core.session.fields import Section


class SimulationSettings(Section):
    """The world that simulated radios listen to."""
