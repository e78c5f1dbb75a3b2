"""The session file: one description of a deployment for every command (docs/session.md)."""

from pilotfix.session.deployment import Node, Session, User
from pilotfix.session.loading import load_session, parse_session, save_session
from pilotfix.session.sections.waveform import Waveform

__all__ = ["Node", "Session", "User", "Waveform", "load_session", "parse_session", "save_session"]
