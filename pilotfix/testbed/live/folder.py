"""Where nodes keep their files. Every start of a node takes a new number, so none is replaced.

logs/an0-001.csv                  its measurements
events/an0-001.csv                its events
recordings/an0/001.sigmf-meta     with --record (001.estimates if it has no samples), and then also
session.yaml                      which replays them, with the files that it names
"""

import itertools
from dataclasses import astuple, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from pilotfix.core.errors import PilotfixError
from pilotfix.files.names import file_name
from pilotfix.files.output import claim_outputs, replacing
from pilotfix.session import Session
from pilotfix.session.sections.network import NetworkSettings
from pilotfix.session.sections.radios import (
    EstimateReception,
    EstimatesSettings,
    SigmfSettings,
    gives_estimates,
)
from pilotfix.sources.estimate_messages import SUFFIX
from pilotfix.testbed.offline.bundle import write_session

_NUMBER = "[0-9][0-9][0-9]"


@dataclass(frozen=True)
class NodeFiles:
    measurements: Path
    events: Path
    recording: Path


def claim_node_files(folder: Path, node: str) -> NodeFiles:
    """The first number that no file has yet. Its measurement log is created, empty."""
    for number in itertools.count(1):
        name = file_name(f"{{}}-{number:03d}.csv", node)
        recording = _recordings(folder, node) / f"{number:03d}.sigmf-meta"
        files = NodeFiles(folder / "logs" / name, folder / "events" / name, recording)
        if not any(path.exists() for path in (*astuple(files), recording.with_suffix(SUFFIX))):
            break
    claim_outputs([files.measurements, files.events], force=False)
    files.measurements.touch(exist_ok=False)
    return files


def earlier_node_files(session: Session, folder: Path, recordings: bool) -> list[Path]:
    """What must make way for a new run, whose logs and recordings may not mix with older ones."""
    patterns = [f"logs/*-{_NUMBER}.csv", f"events/*-{_NUMBER}.csv"]
    if recordings:
        _refuse_own_inputs(session, folder)
        patterns += [f"recordings/*/{_NUMBER}{suffix}" for suffix in (".sigmf-*", SUFFIX)]
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def prepare_replay(session: Session, folder: Path, force: bool = False) -> None:
    """Write the session that replays the folder. It is the same whichever node writes it."""
    _refuse_own_inputs(session, folder)
    radios = {node: _replaying(session, node) for node in session.nodes}
    offline = session.model_copy(update={"network": NetworkSettings()})  # keys are not copied
    with TemporaryDirectory() as scratch:
        write_session(offline, Path(scratch), radios)
        sources = filter(Path.is_file, Path(scratch).rglob("*"))
        contents = {folder / path.relative_to(scratch): path.read_bytes() for path in sources}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content and not force:
            raise PilotfixError(
                path,
                "the earlier recordings here were made with another session.",
                "Choose another --out.",
            )
    for path, content in contents.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    for node in session.nodes:
        _recordings(folder, node).mkdir(parents=True, exist_ok=True)


def _replaying(session: Session, node: str) -> dict[str, object]:
    """The `radio` section that plays a node's recordings."""
    settings, path = session.node(node).radio, _recordings(Path(), node).as_posix()
    if not gives_estimates(settings):
        return {"driver": "sigmf", "path": path}
    kept = settings.model_dump(include=set(EstimateReception.model_fields), exclude_none=True)
    return {"driver": "estimates", "path": path, **kept}


def _recordings(folder: Path, node: str) -> Path:
    return folder / "recordings" / file_name("{}", node)


def _refuse_own_inputs(session: Session, folder: Path) -> None:
    radios = [node.radio for node in session.nodes.values()]
    played = [path for radio in radios if isinstance(radio, SigmfSettings) for path in radio.path]
    played += [r.path for r in radios if isinstance(r, EstimatesSettings) and r.path]
    if (session.path and session.path.resolve().parent == folder.resolve()) or any(
        path.resolve().is_relative_to((folder / "recordings").resolve()) for path in played
    ):
        raise PilotfixError(
            folder,
            "this holds the session that is being run, or its recordings.",
            "Record into another folder with --out.",
        )
