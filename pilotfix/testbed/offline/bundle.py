"""A session file that travels: written into a folder together with the files that it names."""

import filecmp
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from pilotfix.files.output import published, replacing
from pilotfix.files.workbooks import split_sheet
from pilotfix.session import Session, parse_session, save_session
from pilotfix.session.loading import as_content

SESSION = "session.yaml"


def write_session(session: Session, folder: Path, radios: Mapping[str, Mapping[str, Any]]) -> Path:
    """Write folder/session.yaml with these `radio` sections, whose paths are within the folder.

    Pilot tables, arrays and calibrations are copied beside it. A file already there is never
    replaced: a different one of the same name gets a number.
    """
    folder.mkdir(parents=True, exist_ok=True)
    moved = {key: _gathered(getattr(session, key), folder) for key in ("users", "nodes")}
    content = as_content(session.model_copy(update=moved), folder)
    for node, radio in radios.items():
        content["nodes"][node]["radio"] = dict(radio)
    save_session(parse_session(content, published(folder), session.place), folder / SESSION)
    return folder / SESSION


def _gathered(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {key: _gathered(item, folder) for key, item in value.items()}
    if isinstance(value, BaseModel):
        keys = value.model_fields_set - {"radio"}
        return value.model_copy(update={k: _gathered(getattr(value, k), folder) for k in keys})
    if not isinstance(value, Path):
        return value
    file, sheet = split_sheet(value)
    return Path(f"{_copied(file, folder)}{sheet}") if file.is_file() else value


def _copied(source: Path, folder: Path) -> Path:
    target, number = folder / source.name, 1
    while (there := _occupant(target)) and not filecmp.cmp(source, there, shallow=False):
        number += 1
        target = folder / f"{source.stem}-{number}{source.suffix}"
    if not there:
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)
    return target


def _occupant(path: Path) -> Path | None:
    """The file that will have this name once the job is done, if there is one."""
    return next(filter(Path.exists, (path, published(path))), None)
