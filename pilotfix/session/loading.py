"""From a YAML file to a checked Session, and back."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from pilotfix.core.errors import PilotfixError
from pilotfix.files.output import published, refuse_unfinished, replacing
from pilotfix.session.deployment import Session
from pilotfix.session.document import Document, read_document
from pilotfix.session.explaining import explain
from pilotfix.session.fields import Section
from pilotfix.session.methods import method_name

Model = TypeVar("Model", bound=BaseModel)


def load_session(
    path: str | Path | Mapping[str, Any], changes: Mapping[str, Any] | None = None
) -> Session:
    """Read and check a session file, whose paths are relative to it, or the same as a dict.

    `changes` replaces values by their keys joined with dots, as in {"tracker.max_paths": 1}.
    """
    file = None if isinstance(path, Mapping) else Path(path)
    if file:
        refuse_unfinished(file)
    document = read_document(file) if file else Document(_plain(path))
    content, lines = document.content, document.lines
    for name, value in (changes or {}).items():
        key = tuple(name.split("."))
        content = _changed(content, key, _plain(value), name)
        lines = {at: line for at, line in lines.items() if at[: len(key)] != key[: len(at)]}
    folder = file.parent if file else Path()
    session = _checked(Session, Document(content, lines), folder, file or "the session")
    session._path = file
    return session


def _changed(content: Any, key: tuple[str, ...], value: object, name: str) -> Any:
    """A copy, because aliases in a file share their values."""
    if not key:
        return value
    if not isinstance(content, dict | None):
        cause = f"what holds {key[0]} has no keys of its own."
        raise PilotfixError(name, cause, "Change it as a whole.")
    content = content or {}
    return content | {key[0]: _changed(content.get(key[0]), key[1:], value, name)}


def _plain(value: Any) -> Any:
    """As YAML would give it: lists and numbers in place of NumPy's, and dicts for mappings."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def load_yaml(path: Path, model: type[Model]) -> Model:
    """Read and check any file that is made of sections."""
    return _checked(model, read_document(path), path.parent, path)


def parse_session(
    content: Mapping[str, Any], folder: Path = Path(), place: object = "the session"
) -> Session:
    """Check what a session file in `folder` would hold. `place` is for messages."""
    return _checked(Session, Document(dict(content)), folder, place)


def _checked(model: type[Model], document: Document, folder: Path, place: object) -> Model:
    try:
        return model.model_validate(document.content, context={"folder": folder})
    except ValidationError as error:
        raise explain(error, document, place) from None


def as_content(value: object, folder: Path, defaults: bool = False) -> Any:
    """A section as plain values, with paths relative to `folder`: the inverse of parsing it.

    Keys that nobody set are left out, unless `defaults` asks for them.
    """
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        derived = value.derived_keys if isinstance(value, Section) else ()
        value = {
            fields[name].alias or name: item
            for name, item in value
            if name not in derived
            if defaults or (name in value.model_fields_set and not _is_absent(item, fields[name]))
        }
    if isinstance(value, Mapping):
        return {name: as_content(item, folder, defaults) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_content(item, folder, defaults) for item in value]
    if isinstance(value, Path):
        # Folders are resolved because ".." follows links; the file itself may stay a link.
        file, start = published(value.parent.resolve() / value.name), published(folder.resolve())
        return Path(os.path.relpath(file, start)).as_posix()
    if callable(value):
        return method_name(value)
    return float(value) if isinstance(value, float) else value  # NumPy's floats too


def _is_absent(item: object, field: FieldInfo) -> bool:
    return item is None and field.default is None


def session_yaml(session: Session, folder: Path, defaults: bool = False) -> str:
    """The text of a file in `folder` that loads as this session."""
    content = as_content(session, folder, defaults)
    return yaml.safe_dump(
        content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )


def save_session(session: Session, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(session_yaml(session, path.parent), encoding="utf-8")
