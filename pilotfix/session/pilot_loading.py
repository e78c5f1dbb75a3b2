"""From a session to its users' pilots."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pilotfix.core.errors import PilotfixError
from pilotfix.core.pilots.allocations import Pilot, seeded_pilot
from pilotfix.core.pilots.cell import Cell
from pilotfix.core.pilots.srs import srs_symbol
from pilotfix.files.tables.table import Table
from pilotfix.session import Session
from pilotfix.session.sections.pilots import SeededPilot

_COLUMNS = ("subcarrier", "real", "imag")
_ALIKE = 0.8  # a normalised correlation at which a receiver takes one pilot for the other


def load_pilots(session: Session) -> dict[str, Pilot]:
    """Every user's pilot. Refuses two that a receiver could not tell apart."""
    pilots = {user: load_pilot(session, user) for user in session.users}
    if session.cell:
        for first, second in load_cell(session).inseparable():
            raise PilotfixError(
                session.place,
                f"users {first} and {second} send one sequence on the same subcarriers at the "
                "same time, and no cyclic shift parts them by more than their timing may differ.",
                "Check that each has its own SRS-Resource. In the gNB, give them different comb "
                "offsets, symbols or slots, or cyclic shifts that lie further apart.",
            )
        return pilots
    waveform = session.require_waveform()
    ppm_per_subcarrier = 1e6 * waveform.subcarrier_spacing_hz / waveform.carrier_hz
    # Two users may be off in opposite directions, each by the largest offset searched.
    reach = int(2 * session.receiver.max_offset_ppm / ppm_per_subcarrier)
    for first, second, shift in _twins(pilots, min(reach, waveform.fft_size)):
        cause, cure = "have the same pilot", "Give one another seed, sequence_id or table"
        if shift:
            cause += f", moved by {shift} subcarrier(s), as a frequency offset would move it"
            cure += (
                "; or, if their oscillators are that good, set receiver.max_offset_ppm below "
                f"{shift * ppm_per_subcarrier / 2:.3g}"
            )
        raise PilotfixError(session.place, f"users {first} and {second} {cause}.", f"{cure}.")
    return pilots


def _twins(pilots: dict[str, Pilot], reach: int) -> Iterator[tuple[str, str, int]]:
    """Pairs that are alike when one is moved by up to `reach` subcarriers, and by how many.

    Products of neighbouring subcarriers are compared, in which a delay is one common phase.
    A pair that differs by a clear delay and nothing else shares its band by cyclic shift.
    """
    steps = {user: int(np.bincount(np.diff(p.subcarriers)).argmax()) for user, p in pilots.items()}
    edge = max(int(abs(pilot.subcarriers).max()) for pilot in pilots.values())
    for step in sorted(set(steps.values())):
        users = [user for user in pilots if steps[user] == step]
        spectra = np.zeros((len(users), 2 * edge + 1), complex)
        for spectrum, pilot in zip(spectra, map(pilots.__getitem__, users), strict=True):
            spectrum[pilot.subcarriers + edge] = pilot.values / abs(pilot.values).max()
        products = spectra[:, step:] * spectra[:, :-step].conj()
        products /= np.linalg.norm(products, axis=1, keepdims=True)
        width = products.shape[1]
        settled = np.eye(len(users), dtype=bool)
        for shift in range(min(reach + 1, width)):
            likeness = products[:, : width - shift] @ products[:, shift:].conj().T
            for i, j in np.argwhere((abs(likeness) > _ALIKE) & ~settled):
                turns = abs(np.angle(likeness[i, j])) / math.tau
                resolution_cells = turns * len(pilots[users[i]].subcarriers)
                if shift or resolution_cells < 0.5:
                    yield users[min(i, j)], users[max(i, j)], shift
                settled[i, j] = True


def load_cell(session: Session) -> Cell:
    """Of a session that has one."""
    assert session.cell is not None
    resources = {name: each for name, user in session.users.items() if (each := user.srs_resource)}
    settings = session.cell
    return Cell(settings.numerology, settings.carrier_hz, settings.resource_blocks, resources)


def load_pilot(session: Session, user: str) -> Pilot:
    """The pilot that the session gives this user. Of a phone, the first symbol in frame 0."""
    if session.cell and (srs := session.user(user).srs_resource):
        numerology, blocks = session.cell.numerology, session.cell.resource_blocks
        return srs.symbols(numerology, blocks, srs.offset)[0].pilot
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
        pilot = Pilot(*srs_symbol(settings))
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
