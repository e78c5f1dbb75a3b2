"""A chamber scan: stepping through angles, capturing pilots and keeping an eye on drift."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from pilotfix.calibration.receiver import chains
from pilotfix.calibration.receiver.running import ReceiverCalibration
from pilotfix.calibration.scans.positioners import Positioner, Stop
from pilotfix.calibration.scans.scan_log import REFERENCE, Capture, ScanLog
from pilotfix.core.errors import PilotfixError
from pilotfix.radio.protocol import Radio
from pilotfix.session import Session
from pilotfix.testbed.bench.listening import Listening

_MAX_STOPS = 200_000
_JUMP_DEG = 8.0
_CLEAR_DB = 30.0  # from this SNR on, a port's phase is good to 1.3°


@dataclass(frozen=True, kw_only=True)
class ScanPlan:
    """Directions of the source in the array's frame, and how to measure each."""

    azimuths_deg: Sequence[float]
    coelevations_deg: Sequence[float] = (90.0,)
    polarizations: Sequence[str] = ("V",)
    pilots: int = 4  # averaged at each stop
    settle_s: float = 0.2  # waited after each move
    revisit: int = 24  # stops between visits to the reference

    def __post_init__(self) -> None:
        if len(self.azimuths_deg) * len(self.coelevations_deg) > _MAX_STOPS:
            raise PilotfixError(
                "the scan", f"it has over {_MAX_STOPS:,} stops.", "Widen the steps."
            )

    def stops(self, polarization: str) -> list[Stop]:
        """Ring by ring, every other one backwards so that the table never unwinds."""
        rings = (
            product(self.azimuths_deg[:: -1 if number % 2 else 1], [coelevation])
            for number, coelevation in enumerate(self.coelevations_deg)
        )
        angles = dict.fromkeys(pair for ring in rings for pair in ring)
        return [Stop(float(phi), float(theta), polarization) for phi, theta in angles]


@dataclass
class ScanSummary:
    taken: int = 0
    resumed: int = 0  # stops that the file already held
    silent: int = 0
    drift_deg: float = 0.0  # the largest change of a port's phase at the reference
    drift_db: float = 0.0
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        earlier = f", after {self.resumed} from an earlier run" if self.resumed else ""
        silent = f" The source was not heard at {self.silent}." if self.silent else ""
        drift = f"Drift at the reference: up to {self.drift_deg:.1f}° and {self.drift_db:.2f} dB."
        notes = (f"Note: {note}" for note in self.notes)
        return "\n".join([f"Took {self.taken} stops{earlier}.{silent}", drift, *notes])


class Turntable:
    """One run of a scan. It goes on from what `out` holds, unless forced to start again."""

    def __init__(
        self,
        session: Session,
        source: str,
        radio: Radio,
        positioner: Positioner,
        calibration: ReceiverCalibration | None,
        out: Path,
        force: bool = False,
    ) -> None:
        self._source, self._positioner, self._info = source, positioner, radio.info
        self._log = ScanLog(out, radio.info.ports, session.require_waveform().carrier_hz, force)
        self._calibration = calibration
        splitter = calibration.reference if calibration else None
        self._listening = Listening(session, radio, {source, splitter or source})
        self._gains = np.ones(radio.info.ports, complex)  # the chains now, against the file's
        self._aligned_at: int | None = None  # the count of restarts for which those hold
        self._summary = ScanSummary()

    def run(self, plan: ScanPlan, progress: Callable[[float], None] | None = None) -> ScanSummary:
        done, summary = {capture.label for capture in self._log.captures}, self._summary
        total = len(plan.polarizations) * len(plan.stops("V"))
        passes = [
            [stop for stop in plan.stops(polarization) if str(stop) not in done]
            for polarization in plan.polarizations
        ]
        summary.resumed = total - sum(map(len, passes))
        for stops in filter(None, passes):
            reference = self._reference(plan, stops[0].polarization)
            for number, stop in enumerate(stops):
                if number % plan.revisit == 0:
                    self._visit(plan, reference)
                self._take(plan, stop, reference)
                if progress:
                    progress((summary.resumed + summary.taken) / total)
            self._visit(plan, reference)
        return summary

    @property
    def _needs_aligning(self) -> bool:
        return self._aligned_at != self._listening.restarts

    def _reference(self, plan: ScanPlan, polarization: str) -> Stop:
        """The file's own reference, or else the stop nearest to the array's +x axis."""
        if first := self._first_visit(polarization):
            return first.stop
        return min(
            plan.stops(polarization),
            key=lambda s: math.hypot(math.remainder(s.azimuth_deg, 360), s.coelevation_deg - 90),
        )

    def _first_visit(self, polarization: str) -> Capture | None:
        visits = (capture for capture in self._log.captures if capture.label == REFERENCE)
        return next((visit for visit in visits if visit.stop.polarization == polarization), None)

    def _take(self, plan: ScanPlan, stop: Stop, reference: Stop) -> None:
        capture = self._capture(plan, stop, str(stop))
        while self._needs_aligning:
            self._visit(plan, reference)
            capture = self._capture(plan, stop, str(stop))
        if np.isnan(capture.values).any():
            self._visit(plan, reference)  # tells a null of the array from a source that is off
            self._summary.silent += 1
        self._log.append(capture)
        self._summary.taken += 1

    def _visit(self, plan: ScanPlan, reference: Stop) -> None:
        """Compare the reference with its first capture. After a restart or a jump, realign."""
        first, summary = self._first_visit(reference.polarization), self._summary
        if first is None and self._log.captures and self._needs_aligning:
            self._visit(plan, self._log.captures[0].stop)  # the other polarisation's reference
        now = self._capture(plan, reference, REFERENCE)
        if np.isnan(now.values).any():
            raise PilotfixError(
                self._info.name,
                f"no pilot of {self._source} is heard at the reference ({reference}).",
                "Check the source with `pilotfix doctor`, then run the same command to go on.",
            )
        restarted, self._aligned_at = self._needs_aligning, self._listening.restarts
        if first is None:
            if (weak := np.flatnonzero(now.snr_db < _CLEAR_DB)).size:
                summary.notes.append(
                    f"The reference ({reference}) is weak at port {', '.join(map(str, weak))}, "
                    "so drift there goes unseen and a resumed scan may not join up."
                )
        else:
            change = np.where(first.values * now.values != 0, now.values / first.values, 1)
            clear = np.minimum(first.snr_db, now.snr_db) >= _CLEAR_DB
            drift = np.log(chains.against_majority(change[clear])) if clear.any() else np.zeros(1)
            drift_deg = math.degrees(abs(drift.imag).max())
            if not restarted:
                summary.drift_deg = max(summary.drift_deg, drift_deg)
                summary.drift_db = max(summary.drift_db, 8.686 * abs(drift.real).max())
            if drift_deg > _JUMP_DEG and not restarted:
                summary.notes.append(
                    f"The phases had moved by {drift_deg:.0f}° after {summary.taken} stops. Later "
                    f"stops are corrected, but up to {plan.revisit} earlier ones are in doubt."
                )
            if restarted or drift_deg > _JUMP_DEG:
                self._gains *= change
                now = Capture(REFERENCE, now.stop, now.values / change, now.snr_db)
        self._log.append(now)

    def _capture(self, plan: ScanPlan, stop: Stop, label: str) -> Capture:
        reached, calibration = self._positioner.move_to(stop), self._calibration
        channels, noise, withheld = [], 0.0, 0
        for user, estimate in self._listening.pilots(self._source, plan.settle_s):
            subcarriers, values = estimate.subcarriers, estimate.values.astype(complex)
            if calibration:
                self._summary.notes += [event.text for event in calibration.feed(user, estimate)]
            if user != self._source:
                continue
            if calibration:
                if (response := calibration.response_for(user)) is None:
                    self._refuse_endless_wait(withheld := withheld + 1)
                    continue
                values /= response.at(subcarriers)
            channels.append(values)
            noise += estimate.noise / plan.pilots
            if len(channels) == plan.pilots:
                # Each pilot has a phase and timing of its own, as the source is not locked.
                mean = chains.average_pilots(channels, subcarriers)
                delay = chains.strongest_delays(mean[None], subcarriers)
                ports = chains.advanced(mean, subcarriers, delay).mean(1)
                snr = abs(ports) ** 2 * mean.shape[1] * plan.pilots / max(noise, 1e-300)
                return Capture(label, reached, ports / self._gains, 10 * np.log10(snr + 1e-3))
        nothing = np.full(self._info.ports, np.nan)
        return Capture(label, reached, nothing * (1 + 1j), nothing)

    def _refuse_endless_wait(self, withheld: int) -> None:
        if withheld > 100:
            raise PilotfixError(
                self._info.name,
                "the splitter does not calibrate the receiver.",
                "Feed it with a user other than the source, or use calibration.file alone.",
            )
