"""Phones' SRS from the uplink resource grids that srsRAN or OCUDU dumped.

The dump is bare complex64, by antenna, symbol and subcarrier. The log tells each grid's slot.
"""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes
from pilotfix.core.errors import PilotfixError
from pilotfix.core.pilots.numerology import SUBCARRIERS_PER_BLOCK, SYMBOLS_PER_SLOT
from pilotfix.core.pilots.srs import SrsSymbol
from pilotfix.core.pilots.srs_tables import CYCLIC_SHIFTS
from pilotfix.core.records import Event, RawEstimate
from pilotfix.core.time import PS_PER_S
from pilotfix.files.text import open_text
from pilotfix.radio.recordings.sigmf_metadata import parse_datetime
from pilotfix.session.pilot_loading import load_cell
from pilotfix.session.sections.radios import SrsranSettings
from pilotfix.sources.base_station import FRAMES, FrameClock, holds_pilot
from pilotfix.sources.binary import BinaryFile
from pilotfix.sources.protocol import Input
from pilotfix.sources.tally import Tally

_ENTRY = re.compile(
    r"(\S{19,35}) .*\[ *(\d{1,4})\.(\d{1,3})\] RX_SYMBOL: "
    r"sector=(\d{1,9}) offset=(\d{1,18}) size=(\d{1,9})\n",
    re.ASCII,
)
_LONGEST_LINE = 1000
_VALUE_BYTES, _MAX_ANTENNAS = 8, 64
_LOG_CURE = "Set log.phy_level to info, and give the log of the run that made the dump."
# Of the interval of delay that a cyclic shift has to itself: where its paths are taken to lie.
_MIDDLE, _WIDTH, _NOISE = 0.2, 0.85, 1e-4


class _Entry(NamedTuple):
    host_time_ns: int
    frame: int
    slot: int
    offset: int  # in values
    size: int


class Grids:
    """Divides each SRS's first symbol by what port 0 of its phone sent."""

    def __init__(self, need: Input) -> None:
        session, settings = need.session, need.session.node(need.node).radio
        assert isinstance(settings, SrsranSettings)
        if session.cell is None:
            cause = f"{need.node} reads srsRAN's grids, and the session has no cell."
            raise PilotfixError(session.place, cause, "Give `cell`, and each phone's `srs`.")
        self.done, self._need, self._settings = 0.0, need, settings
        self._cell, self._dump = load_cell(session), BinaryFile(settings.path)
        self._width = SUBCARRIERS_PER_BLOCK * self._cell.blocks
        self._tally, self._clock = Tally(need.node, "Log entries"), FrameClock()
        open_text(settings.log, "log").close()

    def __iter__(self) -> Iterator[RawEstimate | Event]:
        found = False
        try:
            with self._dump:
                for entry in self._entries():
                    found |= isinstance(entry, _Entry)
                    yield from self._estimates(entry) if isinstance(entry, _Entry) else [entry]
        except PilotfixError:
            yield from self._tally.totals()
            raise
        yield from self._tally.totals()
        if not found:
            cause = f"it has no RX_SYMBOL entry for sector {self._settings.sector}."
            raise PilotfixError(self._settings.log, cause, _LOG_CURE)

    def _entries(self) -> Iterator[_Entry | Event]:
        slots = self._cell.numerology.slots_per_frame
        with open_text(self._settings.log, "log") as log:
            for line in iter(lambda: log.readline(_LONGEST_LINE), ""):
                if "RX_SYMBOL" not in line:
                    continue
                match = _ENTRY.fullmatch(line)
                try:
                    host_time_ns = parse_datetime(match[1] if match else "")
                except ValueError:
                    match = None
                if match is None:
                    cure = "If the gNB failed to write grids, dump to a faster disk."
                    yield from self._tally.drop(f"it reads {line.strip()[-80:]!r}.", cure)
                    continue
                frame, slot, sector, offset, size = map(int, match.groups()[1:])
                if frame >= FRAMES or slot >= slots:
                    cause = f"it is of slot {frame}.{slot}, and a frame has {slots}."
                    yield from self._tally.drop(cause, "Check cell.subcarrier_spacing_hz.")
                elif sector == self._settings.sector:
                    yield _Entry(host_time_ns, frame, slot, offset, size)

    def _estimates(self, entry: _Entry) -> Iterator[RawEstimate]:
        cell, numerology = self._cell, self._cell.numerology
        frame_ps = self._clock.start_ps(entry.frame, entry.host_time_ns)
        slot = entry.frame * numerology.slots_per_frame + entry.slot
        sent = {
            (user, port): symbols
            for user, resource in cell.resources.items()
            for port in range(resource.ports)
            if (symbols := resource.symbols(numerology, cell.blocks, slot, port))
        }
        if not sent:
            return
        grid, every = self._grid(entry), [each for symbols in sent.values() for each in symbols]
        firsts = [(user, symbols[0]) for (user, port), symbols in sent.items() if port == 0]
        for user, own in sorted(firsts, key=lambda first: first[1].symbol):
            subcarriers = own.pilot.subcarriers
            with np.errstate(all="ignore"):  # a damaged grid holds no pilot
                channel = grid[:, own.symbol, subcarriers + self._width // 2] / own.pilot.values
                if (step := _sharing(own, every)) > 1:
                    channel = channel @ _separation(own.length, step)
                if not holds_pilot(channel):  # the phone slept, or sent control instead
                    continue
            yield RawEstimate(
                channel=channel,
                subcarriers=subcarriers[::step],
                time_ps=frame_ps + round(numerology.start_s(entry.slot, own.symbol) * PS_PER_S),
                user=user,
                epoch=self._clock.epoch,
                host_time_ns=entry.host_time_ns,
            )

    def _grid(self, entry: _Entry) -> Complex64s:
        """Shape (the ports that are needed, symbols, subcarriers)."""
        antennas, spare = divmod(entry.size, SYMBOLS_PER_SLOT * self._width)
        if spare or not self._need.ports <= antennas <= _MAX_ANTENNAS:
            raise PilotfixError(
                self._settings.log,
                f"a grid has {entry.size:,} values, which is not {self._need.ports} or more "
                f"antennas of {self._cell.blocks} resource blocks.",
                "Check cell.resource_blocks, and set the gNB's log.phy_rx_symbols_port to all.",
            )
        self._dump.seek(_VALUE_BYTES * entry.offset)
        size = _VALUE_BYTES * self._need.ports * SYMBOLS_PER_SLOT * self._width
        values = np.frombuffer(self._dump.take(size, size), "<c8")
        self.done = self._dump.position / self._dump.size
        return values.reshape(-1, SYMBOLS_PER_SLOT, self._width)


def _sharing(own: SrsSymbol, every: list[SrsSymbol]) -> int:
    """Into how many equal parts the cyclic shifts on these subcarriers divide the delays."""
    shifts = CYCLIC_SHIFTS[own.comb]
    apart = [each.cyclic_shift - own.cyclic_shift for each in every if each[:-1] == own[:-1]]
    return shifts // math.gcd(shifts, *apart)


@lru_cache(maxsize=16)
def _separation(length: int, parts: int) -> Complexes:
    """The Wiener filter that keeps the first part, at every so many subcarriers.

    Shape (length, kept). Thinning the subcarriers alike leaves their noise white.
    """
    apart = np.arange(length) - np.arange(length)[:, None]
    own = np.sinc(_WIDTH * apart / parts) * np.exp(-1j * math.tau * _MIDDLE * apart / parts)
    whole = own * parts * (apart % parts == 0)  # the sum of all the parts' covariances
    return np.asarray(np.linalg.solve(whole + _NOISE * np.eye(length), own[:, ::parts]))
