"""A .npz or .mat file of channel estimates (the layout is in docs/tools.md)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.calibration.archives import read_archive
from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.pilots.subcarriers import checked_subcarriers
from pilotfix.core.records import Event, RawEstimate
from pilotfix.core.time import NS_PER_S, counter_to_ps, to_ps
from pilotfix.session import Session
from pilotfix.session.sections.radios import EstimatesSettings
from pilotfix.sources.estimate_messages import SUFFIX, read_recordings, receive_estimates
from pilotfix.sources.protocol import Input, Source

_LAYOUT = "Save channel, subcarriers, and sample_index or time_s, as docs/tools.md describes."
_PER_PILOT = ("sample_index", "time_s", "host_time_s", "user")
_FEWEST_TO_SEE_FILLER = 8  # pilots
_LONGEST_FLOAT_TIME_S = 2**17  # 36 hours: later times have steps of over 29 ps


def open_estimates(need: Input) -> Source:
    settings = need.session.node(need.node).radio
    assert isinstance(settings, EstimatesSettings)
    if settings.path is None:
        return receive_estimates(need, str(settings.address), settings.socket)
    if settings.path.is_dir() or settings.path.suffix == SUFFIX:
        return read_recordings(need, settings.path)
    return EstimateFile(need, settings.path, has_spare_ports=bool(settings.channels))


class EstimateFile:
    """Gives the estimates in order of time."""

    def __init__(self, need: Input, path: Path, has_spare_ports: bool) -> None:
        self.done, self._node, self._path, session = 0.0, need.node, path, need.session
        self._arrays = _read_matlab(path) if path.suffix == ".mat" else read_archive(path, _LAYOUT)
        for name in ("channel", "subcarriers"):
            if name not in self._arrays:
                raise PilotfixError(path, f"there is no array named {name}.", _LAYOUT)
        self._channel = self._arrays["channel"]
        self._subcarriers = checked_subcarriers(self._arrays["subcarriers"], path)
        if self._channel.ndim != 3 or self._channel.dtype.kind != "c":
            raise PilotfixError(
                path, "channel is not a complex array of (pilots, ports, subcarriers).", _LAYOUT
            )
        _, ports, columns = self._channel.shape
        fits = ports >= need.ports if has_spare_ports else ports == need.ports
        if not fits or columns != self._subcarriers.size:
            raise PilotfixError(
                path,
                f"channel has shape {self._channel.shape}, but there are {need.ports} array ports "
                f"and {self._subcarriers.size} subcarriers.",
                "Order the axes as (pilots, ports, subcarriers), and check the array file.",
            )
        self._times_ps = self._read_times(session, session.require_waveform().sample_rate_hz)
        self._host_times_s = self._column("host_time_s", "iuf")
        self._users = self._read_users(session)

    def __len__(self) -> int:
        return len(self._channel)

    def __iter__(self) -> Iterator[RawEstimate | Event]:
        # Cards put constants into the bins that they do not estimate. Noise leaves no other alone.
        filler = (self._channel == self._channel[:1]).all(axis=(0, 1))
        filler &= len(self) >= _FEWEST_TO_SEE_FILLER and filler.mean() < 0.5
        if (filler & self._channel[:1].any(axis=(0, 1))).any():
            listed = ", ".join(map(str, np.sort(self._subcarriers[filler])))
            text = f"Subcarriers {listed} never change, as in guard and DC bins, and are left out."
            yield Event(self._node, "filler-bins", text)
        for count, row in enumerate(sorted(range(len(self)), key=self._times_ps.__getitem__), 1):
            self.done = count / len(self)
            host = round(self._host_times_s[row] * NS_PER_S) if self._host_times_s else None
            yield RawEstimate(
                channel=np.where(filler, np.nan, self._channel[row]),
                subcarriers=self._subcarriers,
                time_ps=self._times_ps[row],
                user=self._users[row],
                host_time_ns=host,
            )

    def _column(self, name: str, kinds: str) -> list[Any]:
        """One value for each pilot, or nothing if the file has no such array."""
        if name not in self._arrays:
            return []
        values = self._arrays[name].ravel()
        valid = values.dtype.kind in kinds and (kinds == "U" or np.isfinite(values).all())
        if not valid or len(values) != len(self):
            kind = "name" if kinds == "U" else "finite number"
            cause = f"{name} must hold one {kind} for each of the {len(self)} pilots."
            raise PilotfixError(self._path, cause, _LAYOUT)
        return list(values.tolist())

    def _read_times(self, session: Session, sample_rate_hz: float) -> list[int]:
        if indices := self._column("sample_index", "iuf"):
            return [counter_to_ps(int(n), sample_rate_hz, n % 1 / sample_rate_hz) for n in indices]
        if not (times := self._column("time_s", "iuf")):
            raise PilotfixError(self._path, "there is no sample_index and no time_s.", _LAYOUT)
        timed = getattr(session.node(self._node).radio, "timing", None) != "random"
        if timed and len(session.nodes) > 1 and max(map(abs, times)) > _LONGEST_FLOAT_TIME_S:
            raise PilotfixError(
                self._path,
                "time_s is too large for a float to keep fractions of a nanosecond.",
                "Give the exact sample_index, and put times since 1970 in host_time_s.",
            )
        return [to_ps(time) for time in times]

    def _read_users(self, session: Session) -> list[str]:
        users = [name.strip() for name in self._column("user", "U")]
        if not users and len(session.users) > 1:
            cure = "Add an array named user, with a name for each pilot."
            raise PilotfixError(self._path, "the session has several users.", cure)
        for name in sorted(set(users) - set(session.users)):
            cause = f"user {name!r} is not in the session."
            raise PilotfixError(self._path, cause, suggest(name, session.users))
        return users or list(session.users) * len(self)


def _read_matlab(path: Path) -> dict[str, NDArray[Any]]:
    import scipy.io

    try:
        content = scipy.io.loadmat(path, variable_names=["channel", "subcarriers", *_PER_PILOT])
    except FileNotFoundError:
        raise PilotfixError(path, "there is no such file.", "Check the path.") from None
    except (NotImplementedError, ValueError, OSError, TypeError, scipy.io.matlab.MatReadError):
        cure = "Save it from MATLAB with the option -v7."
        raise PilotfixError(path, "this is no MATLAB file of version 7 or older.", cure) from None
    if "user" in content and content["user"].dtype == object:  # a cell array of names
        content["user"] = np.array(
            ["".join(map(str, cell.ravel())) for cell in content["user"].flat]
        )
    return {name: value for name, value in content.items() if not name.startswith("__")}
