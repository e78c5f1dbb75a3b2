"""A result folder: the logs, a note of what made them, and the report."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from pilotfix import __version__
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.standing import standing, withdrawn
from pilotfix.evaluation.result_files import read_provenance, read_session
from pilotfix.files import logs
from pilotfix.files.digits import Digits
from pilotfix.files.event_log import demote_withdrawn
from pilotfix.files.output import published, replacing, staged
from pilotfix.session import Session
from pilotfix.session.loading import as_content
from pilotfix.views.report.report import write_report

Record = Measurement | Fix | ClockOffset | Event | Pose | Residual

PROVENANCE = "provenance.json"
REPORT = "report.html"
_LOGS = logs.TRACK, logs.MEASUREMENTS, logs.CLOCKS, logs.EVENTS, logs.NODES, logs.RESIDUALS
RESULT_FILES = (*(log.name for log in _LOGS), PROVENANCE, REPORT)


@dataclass
class Summary:
    """What a result folder holds."""

    folder: Path
    measurements: Counter[str] = field(default_factory=Counter)  # by node
    fixes: Counter[str] = field(default_factory=Counter)  # by user
    events: Counter[str] = field(default_factory=Counter)  # by kind
    last_fixes: dict[str, Fix] = field(default_factory=dict)
    last_clocks: dict[str, ClockOffset] = field(default_factory=dict)
    last_poses: dict[str, Pose] = field(default_factory=dict)
    first_events: dict[str, Event] = field(default_factory=dict)  # by kind
    problems: dict[tuple[str, str], Event] = field(default_factory=dict)  # that still stand

    def __str__(self) -> str:
        lines = [
            f"{_count(self.measurements.total(), 'measurement')} from "
            f"{_count(len(self.measurements), 'node')} gave "
            f"{_count(self.fixes.total(), 'fix', 'fixes')}."
        ]
        lines += _first_few(
            f"  {user}: {_count(self.fixes[user], 'fix', 'fixes')}, the last at "
            f"({fix.position_m[0]:.2f}, {fix.position_m[1]:.2f}, {fix.position_m[2]:.2f}) m "
            f"± {max(fix.sigma_m):.2f} m"
            for user, fix in self.last_fixes.items()
        )
        lines += _first_few(
            f"  {node}: clock offset {clock.offset_ps / 1e3:.2f} ± {clock.sigma_s * 1e9:.2f} ns"
            for node, clock in sorted(self.last_clocks.items())
        )
        lines += _first_few(
            f"  {event.source}: {event.text}"
            + (f" ({self.events[kind] - 1} more of this kind)" if self.events[kind] > 1 else "")
            for kind, event in self.first_events.items()
            if event.severity != "problem"
        )
        lines.append(f"Results are in {self.folder}.")
        lines += _first_few(
            f"Problem: {event.source}: {event.text}" for event in self.problems.values()
        )
        return "\n".join(lines)

    def refuse_problems(self) -> None:
        """What `--strict` does: raise if the user should change something."""
        if self.problems:
            raise PilotfixError(
                self.folder / logs.EVENTS.name,
                f"the set-up has {_count(len(self.problems), 'problem')}.",
                "The results are written. Put it right, or leave out --strict.",
            )


def _count(number: int, one: str, many: str = "") -> str:
    return f"{number} {one if number == 1 else many or one + 's'}"


def _first_few(lines: Iterable[str], limit: int = 8) -> list[str]:
    every = list(lines)
    return every if len(every) <= limit else [*every[:limit], f"  and {len(every) - limit} more"]


class ResultWriter:
    """Writes each record to its file in `folder`, in place. Offline jobs use `staged_results`.

    `command` and `inputs` go into provenance.json. Closing writes the report, unless `report`
    is false. With `as_digits`, measurements come through `write_digits` alone.
    """

    def __init__(
        self,
        folder: Path,
        session: Session,
        *,
        command: str,
        inputs: Iterable[Path] = (),
        report: bool = True,
        as_digits: bool = False,
    ) -> None:
        self.folder, self.summary = folder, Summary(published(folder))
        self._session, self._report = session, report
        self._time_ps: int | None = None  # events carry the time of the latest fix
        folder.mkdir(parents=True, exist_ok=True)
        (folder / REPORT).unlink(missing_ok=True)
        _write_provenance(folder, session, command, inputs)
        log: logs.Log[Any] = logs.MEASUREMENT_DIGITS if as_digits else logs.MEASUREMENTS
        self._measurements = logs.LogWriter(folder / log.name, log)
        self._track = logs.LogWriter(folder / logs.TRACK.name, logs.TRACK)
        self._clocks = logs.LogWriter(folder / logs.CLOCKS.name, logs.CLOCKS)
        self._events = logs.LogWriter(folder / logs.EVENTS.name, logs.EVENTS)
        self._residuals = logs.LogWriter(folder / logs.RESIDUALS.name, logs.RESIDUALS)
        self._writers: list[logs.LogWriter[Any]]
        self._writers = [self._measurements, self._track, self._clocks, self._events]
        self._writers.append(self._residuals)
        self._poses_changed, self._any_withdrawn = True, False
        self.flush()

    def write(self, record: Record) -> None:
        """Raises OSError on a full disk, and can be called again afterwards."""
        summary = self.summary
        if isinstance(record, Measurement):
            summary.measurements[record.node] += 1
            self._measurements.write(record)
        elif isinstance(record, Fix):
            summary.fixes[record.user] += 1
            summary.last_fixes[record.user] = record
            self._time_ps = record.time_ps
            self._track.write(record)
        elif isinstance(record, ClockOffset):
            summary.last_clocks[record.node] = record
            self._clocks.write(record)
        elif isinstance(record, Residual):
            self._residuals.write(record)
        elif isinstance(record, Pose):
            summary.last_poses[record.node] = record
            self._poses_changed = True
        else:
            summary.events[record.kind] += 1
            if taken_back := withdrawn(record):
                self._any_withdrawn = True
            else:
                summary.first_events.setdefault(record.kind, record)
            if taken_back or record.severity == "problem":
                problems = standing([*summary.problems.values(), record])
                summary.problems = {(each.source, each.kind): each for each in problems}
            self._events.write((self._time_ps, record))

    def write_digits(self, measurement: Digits) -> None:
        """As `write`."""
        self.summary.measurements[measurement.node] += 1
        self._measurements.write(measurement)

    def flush(self) -> None:
        """Flush every file, even if one of them fails."""
        with ExitStack() as stack:
            for writer in self._writers:
                stack.callback(writer.flush)
            self._write_poses()

    def _write_poses(self) -> None:
        """nodes.csv holds only the last estimate, so it is replaced whole."""
        if self._poses_changed:
            path = self.folder / logs.NODES.name
            with replacing(path) as temporary, logs.LogWriter(temporary, logs.NODES) as writer:
                for pose in self.summary.last_poses.values():
                    writer.write(pose)
            self._poses_changed = False

    def close(self) -> None:
        """Close every file, even if one of them fails, and then write the report."""
        with ExitStack() as stack:
            for writer in self._writers:
                stack.callback(writer.close)
            self._write_poses()
        if self._any_withdrawn:
            demote_withdrawn(self._events.path)
        if self._report:
            write_report(self.folder, self._session)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._report &= failure is None
        self.close()


@contextmanager
def staged_results(
    out: Path,
    session: Session,
    *,
    command: str,
    inputs: Iterable[Path],
    force: bool,
    more: Iterable[str] = (),
) -> Iterator[ResultWriter]:
    """Results that reach `out` only when whole. `more` names further files in their folder."""
    with (
        staged(out, [*RESULT_FILES, *more], force) as stage,
        ResultWriter(stage, session, command=command, inputs=inputs) as results,
    ):
        yield results


def session_inputs(session: Session) -> list[Path]:
    """The files that the users' and nodes' sections name."""

    def paths(value: object) -> Iterator[Path]:
        if isinstance(value, Path):
            yield value
        elif isinstance(value, dict | tuple):
            for item in value.values() if isinstance(value, dict) else value:
                yield from paths(item)

    return list(dict.fromkeys(paths(session.model_dump(include={"users", "nodes"}))))


def _write_provenance(folder: Path, session: Session, command: str, inputs: Iterable[Path]) -> None:
    files = [path for path in (session.path, *inputs) if path is not None and path.is_file()]
    content = {
        "format": 1,
        "version": __version__,
        "command": command,
        "created": _iso(datetime.now(UTC).timestamp()),
        "inputs": [
            {
                "path": str(published(path.resolve())),
                "bytes": path.stat().st_size,
                "modified": _iso(path.stat().st_mtime),
            }
            for path in files
        ],
        "settings": as_content(session, folder, defaults=True),
    }
    _save_provenance(folder, content)


def copy_provenance(folder: Path, target: Path) -> None:
    """For results that move. The settings' paths are relative, so they are written anew."""
    content = read_provenance(folder)
    with suppress(PilotfixError):  # settings that no longer load stay as they are
        content["settings"] = as_content(read_session(folder), target, defaults=True)
    _save_provenance(target, content)


def _save_provenance(folder: Path, content: Mapping[str, object]) -> None:
    with replacing(folder / PROVENANCE) as temporary:
        temporary.write_text(json.dumps(content, indent=1, default=str) + "\n", encoding="utf-8")


def _iso(seconds_since_1970: float) -> str:
    return datetime.fromtimestamp(seconds_since_1970, UTC).isoformat(timespec="seconds")
