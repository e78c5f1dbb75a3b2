"""Pilots: which subcarriers a user sends on, and with what values."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Complexes, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.core.session import Session, Waveform
from pilotfix.core.session.pilots import SeededPilot
from pilotfix.core.tables import Table, write_table

_COLUMNS = ("subcarrier", "real", "imag")


@dataclass(frozen=True, eq=False)
class Pilot:
    """The contents of one OFDM symbol."""

    subcarriers: Integers  # (subcarriers,), signed and rising
    values: Complexes  # (subcarriers,), none zero

    def samples(self, waveform: Waveform) -> Complexes:
        """The whole burst with its prefixes at unit mean power, shape (burst_samples,)."""
        spectrum = np.zeros(waveform.fft_size, complex)
        spectrum[self.subcarriers] = self.values / np.linalg.norm(self.values)
        body = np.fft.ifft(spectrum, norm="forward")
        symbol = np.concatenate([body[waveform.fft_size - waveform.cyclic_prefix :], body])
        return np.tile(symbol, waveform.symbols)


def load_pilot(session: Session, user: str) -> Pilot:
    """The pilot that the session gives this user."""
    settings, key = session.user(user).pilot, f"users.{user}.pilot"
    if settings is None:
        raise PilotfixError(
            session.place,
            f"{key} is missing.",
            "Give a table's path, contiguous, sparse or an SRS.",
        )
    if isinstance(settings, Path):
        pilot = read_pilot_table(settings)
    elif isinstance(settings, SeededPilot):
        pilot = seeded_pilot(settings, user)
    else:
        raise NotImplementedError
    size = session.require_waveform().fft_size
    lowest, highest = -(size // 2), (size - 1) // 2
    if pilot.subcarriers[0] < lowest or pilot.subcarriers[-1] > highest:
        raise PilotfixError(
            session.place,
            f"{key} spans subcarriers {pilot.subcarriers[0]} to {pilot.subcarriers[-1]}, "
            f"but an fft_size of {size} holds {lowest} to {highest}.",
            "Count subcarriers from the carrier, with a sign; or narrow the pilot.",
        )
    return pilot


def seeded_pilot(settings: SeededPilot, user: str) -> Pilot:
    step = 5 if settings.kind == "sparse" else 1
    # Half a step centres the sparse comb, and keeps it off the carrier, where receivers leak.
    subcarriers = step * (np.arange(settings.count) - settings.count // 2) + step // 2
    # Recordings outlive library versions, and a hash, unlike NumPy's generators, never changes.
    seed = user if settings.seed is None else settings.seed
    quadrants = np.frombuffer(hashlib.shake_128(seed.encode()).digest(settings.count), np.uint8) % 4
    return Pilot(subcarriers + settings.offset, np.exp(0.5j * np.pi * (quadrants + 0.5)))


def read_pilot_table(path: Path) -> Pilot:
    """Rows may come in any order, and those with a zero value are left out."""
    values: dict[int, complex] = {}
    for row in Table(path, _COLUMNS):
        subcarrier = row.integer("subcarrier")
        if abs(subcarrier) > 65536:
            raise row.error(f"subcarrier is {subcarrier}.", "Give its index, not its frequency.")
        if subcarrier in values:
            raise row.error(f"subcarrier {subcarrier} is repeated.", "Give one row for each.")
        values[subcarrier] = complex(row.number("real"), row.number("imag"))
    used = sorted(subcarrier for subcarrier, value in values.items() if value)
    if len(used) < 2:
        raise PilotfixError(
            path, "fewer than two subcarriers have a value.", "Give a row for each one in use."
        )
    return Pilot(np.array(used), np.array([values[subcarrier] for subcarrier in used]))


def write_pilot_table(pilot: Pilot, path: Path) -> None:
    columns = (pilot.subcarriers, pilot.values.real, pilot.values.imag)
    write_table(path, _COLUMNS, zip(*(column.tolist() for column in columns), strict=True))
