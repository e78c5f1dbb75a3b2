"""Session files to start from.

A template is NAME.yaml in this folder, whose first line describes it, together with any files in
the folder NAME.
"""

import shutil
from pathlib import Path

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.files.output import claim_outputs, replacing

TAKEN_CURE = "Choose another folder, or add --force."
_HERE = Path(__file__).parent


def descriptions() -> dict[str, str]:
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(_HERE.glob("*.yaml"))
    }


def copy_template(name: str, folder: Path, force: bool = False) -> Path:
    """Returns the new session file."""
    if name not in (known := descriptions()):
        raise PilotfixError(name, "there is no such template.", suggest(name, known))
    sources = {folder / "session.yaml": _HERE / f"{name}.yaml"}
    sources |= {folder / path.name: path for path in (_HERE / name).glob("*")}
    claim_outputs(sources, force, TAKEN_CURE)
    for target, source in sources.items():
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)
    return folder / "session.yaml"
