"""Pilots: which subcarriers a user sends on, and with what values."""

from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Complexes, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.core.session import Session, Waveform
from pilotfix.core.tables import read_rows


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
    path = session.users[user].pilot
    if path is None:
        raise PilotfixError(session.place, f"users.{user} has no pilot.", "Name a pilot table.")
    rows = sorted(
        (int(row["subcarrier"]), float(row["real"]), float(row["imag"])) for row in read_rows(path)
    )
    table = np.array(rows)
    return Pilot(table[:, 0].astype(np.int64), table[:, 1] + 1j * table[:, 2])
