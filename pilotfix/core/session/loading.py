"""From a YAML file to a checked Session."""

from pathlib import Path

import yaml

from pilotfix.core.session.deployment import Session


def load_session(path: str | Path) -> Session:
    """Read and check a session file. Paths in it are taken relative to it."""
    path = Path(path)
    content = yaml.safe_load(path.read_text(encoding="utf-8-sig"))
    session = Session.model_validate(content, context={"folder": path.parent})
    session._path = path
    return session
