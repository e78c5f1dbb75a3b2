"""A session's cell as the simulator plays it."""

import math
from dataclasses import replace

from pilotfix.core.errors import PilotfixError
from pilotfix.core.pilots.cell import Cell
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_cell
from pilotfix.session.sections.simulation import SimulatedUser, SimulationSettings
from pilotfix.sim.cell.phone import PhonePort
from pilotfix.sim.cell.traffic import DIRECTIONS
from pilotfix.sim.hardware.equipment import build_clock
from pilotfix.sim.hardware.transmitter import Transmitter
from pilotfix.sim.seeds import derive_seed, generator, uniform


class CellPlayer:
    """All phones keep the cell's clock. Unless that is given, it starts in any frame."""

    def __init__(self, session: Session, simulation: SimulationSettings) -> None:
        self.cell: Cell = load_cell(session)
        self.seed, settings = derive_seed(simulation.seed, "cell"), simulation.cell.clock
        if settings.offset_s is None:
            numerology = self.cell.numerology
            offset_s = (
                uniform(self.seed, "frame") * numerology.slots_per_hyperframe * numerology.slot_s
            )
            settings = settings.model_copy(update={"offset_s": offset_s})
        self.clock = build_clock("cell", settings, self.seed)
        self._check_directions(session, simulation.cell.slots)

    def phone(self, user: str, plain: Transmitter, settings: SimulatedUser) -> PhonePort:
        """The first port of the phone that takes a plain transmitter's place."""
        resource, carrier_hz = self.cell.resources[user], self.cell.carrier_hz
        sigma_hz = 1e-6 * settings.phone.carrier_error_ppm * carrier_hz
        return PhonePort(
            plain.waveform.model_copy(update={"symbols": resource.symbol_count}),
            plain.pilot,
            self.clock,
            frequency_offset_hz=generator(plain.seed, "carrier").normal(0, sigma_hz),
            active_s=plain.active_s,
            period_s=resource.period / (1000 * self.cell.numerology.slots_per_subframe),
            seed=plain.seed,
            cell=self.cell,
            user=user,
            settings=settings.phone,
        )

    def ports(self, first: PhonePort) -> list[PhonePort]:
        return [replace(first, port=n) for n in range(self.cell.resources[first.user].ports)]

    def _check_directions(self, session: Session, pattern: str) -> None:
        for user, resource in self.cell.resources.items():
            for slot in range(
                resource.offset, math.lcm(resource.period, len(pattern)), resource.period
            ):
                if resource.first_symbol not in DIRECTIONS[pattern[slot % len(pattern)]][1]:
                    raise PilotfixError(
                        session.place,
                        f"users.{user}.srs begins at symbol {resource.first_symbol} of slot "
                        f"{slot}, which simulation.cell.slots does not give to the uplink.",
                        "Change its period or offset, or the pattern.",
                    )
