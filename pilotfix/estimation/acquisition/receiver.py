"""One user's receiver: blocks of samples in, channel estimates out (docs/theory.md)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.records import Block
from pilotfix.core.time import counter_to_ps
from pilotfix.estimation.acquisition.burst import SURE, Burst, BurstReader
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.acquisition.samples import SampleRun
from pilotfix.estimation.acquisition.schedule import SearchSchedule
from pilotfix.estimation.acquisition.search import BurstSearch
from pilotfix.session import Waveform
from pilotfix.session.sections.estimation import ReceiverSettings

_MISSES_TO_UNLOCK = 4
_OFFSET_WANDER = 0.01  # subcarriers from one pilot to the next
_CHUNK_BURSTS = 4
_RIVAL_SYMBOLS = 12  # detections closer than this are one pilot and its look-alikes in a preamble


@dataclass(slots=True)
class _Lock:
    """Where the next pilot is due."""

    epoch: int
    start: int  # counter value of the latest pilot
    late: float  # and the fraction of a sample after it
    interval: float  # samples between pilots
    offset: float  # subcarriers
    sigma_offset: float
    alignment: float  # log odds, gathered over pilots, that this is no alias of the delay
    periods: int = 1  # from the latest pilot to the one that is due

    @property
    def due(self) -> int:
        return self.start + round(self.late + self.periods * self.interval)


class Receiver:
    """Searches until it finds the pilot, then looks only where the next one is due.

    What it finds does not depend on how the samples are cut into blocks.
    """

    def __init__(
        self,
        waveform: Waveform,
        pilot: Pilot,
        settings: ReceiverSettings,
        ports: int,
        *,
        user: str = "",
        others: Iterable[Pilot] = (),
        periodic: bool = True,
        shared_oscillator: bool = True,
    ) -> None:
        """`others` are the pilots of the other users on the air."""
        self._user = user
        self._waveform, self._length = waveform, waveform.burst_samples
        self._search = BurstSearch(waveform, pilot, settings, ports)
        self._reader = BurstReader(
            waveform, pilot, others, ports, self._search.cell_false_alarm, shared_oscillator
        )
        period_s = waveform.period_s if periodic else None
        self._period = period_s * waveform.sample_rate_hz if period_s else None
        self._max_skew = 1e-6 * settings.max_offset_ppm
        self._hop = (_CHUNK_BURSTS - 1) * self._length - 2 * self._reader.backoff
        self._schedule = SearchSchedule(settings.search_share, self._hop, self._length)
        rivals = max(_RIVAL_SYMBOLS / waveform.symbols, 0.9) * self._length
        self._rival_reach = round(min(rivals, (self._period or math.inf) / 2))
        self._run: SampleRun | None = None
        self._lock: _Lock | None = None
        self._cursor = 0  # bursts that start before this have been looked for
        self._found: list[Burst] = []  # by the search, and waiting for rivals
        self._reported: Burst | None = None
        self._arc, self._oscillator = 0, (0, 0)  # the epoch and tuning that the arc began in

    @property
    def locked(self) -> bool:
        return self._lock is not None

    @property
    def settled_index(self) -> int:
        """No pilot that starts before this counter value will still be reported."""
        return min([self._cursor, *(burst.start for burst in self._found)])

    def feed(self, block: Block) -> list[ChannelEstimate]:
        """The pilots that these samples complete."""
        estimates = []
        if self._run is not None and self._run.continues_with(block):
            self._run.append(block)
        else:
            estimates = self.flush()
            self._run, self._cursor, self._reported = SampleRun(block), block.index, None
            if self._lock and (block.epoch != self._lock.epoch or block.stop < self._lock.start):
                self._lock = None
        return estimates + self._work_through(self._run)

    def flush(self) -> list[ChannelEstimate]:
        """The pilots that were waiting for samples that will not come."""
        if self._run is None:
            return []
        self._run.ended = True
        return self._work_through(self._run)

    def _work_through(self, run: SampleRun) -> list[ChannelEstimate]:
        estimates: list[ChannelEstimate] = []
        while (
            self._follow(run, self._lock, estimates) if self._lock else self._scan(run, estimates)
        ):
            pass
        if run.ended:
            self._run, self._cursor = None, run.stop
        else:
            run.forget_before(self._reader.span(self.settled_index)[0] - 2 * self._length)
        return estimates

    def _follow(self, run: SampleRun, lock: _Lock, estimates: list[ChannelEstimate]) -> bool:
        """Look for the pilot that is due. False if that needs more samples."""
        due = lock.due
        reach = round(self._max_skew * lock.periods * lock.interval) + self._waveform.cyclic_prefix
        if due - reach >= run.stop or (self._reader.span(due)[1] > run.stop and not run.ended):
            self._cursor = max(self._cursor, min(due - reach, run.stop))
            return False
        sigma = math.hypot(lock.sigma_offset, _OFFSET_WANDER)
        burst = self._reader.follow(run, due, lock.offset, sigma)
        if burst is None:
            if due + reach + 2 * self._length > run.stop and not run.ended:
                return False
            nearby = self._search_between(run, due - reach, due + reach)
            burst = max(nearby, key=lambda burst: burst.power, default=None)
        if burst is not None:
            estimates.append(self._report(run, burst))
            return True
        lock.periods += 1
        if lock.periods > _MISSES_TO_UNLOCK:
            self._lock, self._cursor = None, max(self._cursor, min(due + reach, run.stop))
        return True

    def _scan(self, run: SampleRun, estimates: list[ChannelEstimate]) -> bool:
        """Search the next chunk. False if that needs more samples."""
        exhausted = self._cursor + self._length - self._reader.backoff > run.stop
        if self._found and ((exhausted and run.ended) or self._cursor > self._deadline):
            burst = self._found.pop(0)
            if not any(self._outshines(rival, burst) for rival in [*self._found, self._reported]):
                estimates.append(self._report(run, burst))
            return True
        stop = self._cursor + self._hop
        if exhausted or (stop + 2 * self._length > run.stop and not run.ended):
            return False
        samples = run.take(self._cursor, stop + self._length)
        if self._found or self._schedule.wants(run.epoch, self._cursor, samples):
            self._found += self._search_between(run, self._cursor, stop)
            self._found.sort(key=lambda burst: burst.start)
        self._cursor = stop
        return True

    @property
    def _deadline(self) -> int:
        return self._found[0].start + self._rival_reach

    def _search_between(self, run: SampleRun, first: int, last: int) -> list[Burst]:
        """The confirmed bursts that start between two counter values."""
        first = max(first, run.first)
        candidates = self._search.find(run.take(first, last + self._length), self._reader.backoff)
        bursts = (
            self._reader.acquire(run, first + found.start, found.offset, self._search.max_offset)
            for found in candidates
        )
        return [burst for burst in bursts if burst is not None]

    def _outshines(self, rival: Burst | None, burst: Burst) -> bool:
        """Whether `burst` is only a look-alike, or a second detection, of `rival`."""
        if rival is None or abs(rival.start - burst.start) > self._rival_reach:
            return False
        return rival is self._reported or rival.power >= burst.power

    def _report(self, run: SampleRun, burst: Burst) -> ChannelEstimate:
        reader, rate = self._reader, self._waveform.sample_rate_hz
        spacing = self._waveform.subcarrier_spacing_hz
        reader.leakage = burst.leakage
        self._reported = burst
        alignment = burst.alignment
        if (run.epoch, run.tuning) != self._oscillator or (self._period and not self._lock):
            self._arc, self._oscillator = self._arc + 1, (run.epoch, run.tuning)
        if self._period:
            lock = self._next_lock(run.epoch, burst, self._period)
            alignment = lock.alignment
            self._lock = lock if alignment > -SURE / 2 else None
            self._cursor, self._found = burst.start + self._length, []
        noise = reader.grid.noise(burst.profile)
        return ChannelEstimate(
            values=burst.values,
            grid=reader.grid,
            profile=burst.profile,
            noise=noise / reader.separator.noise_kept if reader.separator else noise,
            delay_s=(reader.backoff + burst.peak.late) / rate,
            time_ps=counter_to_ps(burst.start - reader.backoff, rate),
            user=self._user,
            epoch=run.epoch,
            host_time_ns=run.host_time_ns(burst.start, rate),
            frequency_offset_hz=burst.offset * spacing,
            sigma_frequency_offset_hz=burst.sigma_offset * spacing,
            ambiguous=reader.has_aliases and alignment < SURE,
            filtered=reader.separator is not None,
            span=reader.span(burst.start),
            arc=self._arc,
        )

    def _next_lock(self, epoch: int, burst: Burst, period: float) -> _Lock:
        interval = period * (1 - burst.offset * self._reader.drift_per_subcarrier)
        alignment = burst.alignment
        if (last := self._lock) is not None:
            measured = (burst.start - last.start + burst.peak.late - last.late) / last.periods
            # A small change is only another path having become the strongest.
            small = abs(measured - last.interval) < self._reader.backoff / 2
            interval = last.interval + (0.3 if small else 1.0) * (measured - last.interval)
            if abs(burst.start - last.due) < self._waveform.cyclic_prefix:
                alignment += min(last.alignment, 2 * SURE)
        return _Lock(
            epoch,
            burst.start,
            burst.peak.late,
            interval,
            burst.offset,
            burst.sigma_offset,
            alignment,
        )
