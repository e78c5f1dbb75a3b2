"""A cell's receiver: blocks of samples in, every phone's channel estimates out."""

import sys
from operator import itemgetter

import numpy as np

from pilotfix.core.frozen import quick_maker
from pilotfix.core.pilots.cell import Cell
from pilotfix.core.records import Block, Event
from pilotfix.core.time import counter_to_ps
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.acquisition.samples import SampleRun, repetitions
from pilotfix.estimation.cell.clock import PHONE_TOLERANCE
from pilotfix.estimation.cell.contest import Contest
from pilotfix.estimation.cell.lock import Lock, Reception
from pilotfix.estimation.cell.phone import Phone, separate, warm_up_filter
from pilotfix.estimation.cell.search import Search
from pilotfix.estimation.cell.symbols import Demodulator
from pilotfix.estimation.cell.timetable import Timetable
from pilotfix.session import Waveform
from pilotfix.session.sections.estimation import ReceiverSettings

_UNDECIDED_S, _UNDECIDED_PERIODS = 2.0, 10  # for which pilots are held back before that is said
_NEVER = sys.maxsize, sys.maxsize
_FALSE_STARTS = 3  # searches in vain, after which a drift that disagrees is no accident
_UNDECIDED = Event(
    "",
    "ambiguous-phone",
    "It hears SRS but cannot tell which phone sends it, and so reports none of those pilots. The "
    "phones that are sending differ from others only by their slot, symbol or hop, which shows "
    "only beside those others. Let every listed phone send for a moment, list every phone that is "
    "in the cell, or give each its own sequenceId.",
    "problem",
)
_OFF_FREQUENCY = Event(
    "",
    "no-pilot",
    "It hears an SRS of the right sequence, but on subcarriers where no listed phone has it. Check "
    "cell.carrier_hz, which is the middle of the grid and not the SSB, cell.resource_blocks and "
    "each phone's srs. If the radio's carrier and sample clock have separate oscillators, set "
    "fusion.shared_oscillator to false.",
    "problem",
)
_UNHEARD = Event(
    "",
    "no-pilot",
    "It heard no phone's SRS for long enough to lock to the cell. Check that a phone is "
    "connected, that the gNB has periodic SRS switched on, and that cell and each phone's srs are "
    "those of this connection.",
    "problem",
)

# In one slot, by the resource's first symbol and the first that was heard: the counter at the
# latter, and when the pilot began by the node's clock and by the host's.
_Starts = dict[tuple[int, int], tuple[int, int, int | None]]
_new_estimate = quick_maker(ChannelEstimate)


class CellReceiver:
    """Searches for any phone's SRS, locks to the cell's slots, and then looks only where due.

    A pilot is reported only if no reading of what was heard gives it to another phone. What is
    found does not depend on how the samples are cut into blocks.
    """

    def __init__(
        self,
        cell: Cell,
        waveform: Waveform,
        settings: ReceiverSettings,
        ports: int,
        shared_oscillator: bool = True,
    ) -> None:
        self._cell, self._waveform, self._timetable = cell, waveform, Timetable(cell)
        max_offset = 1e-6 * settings.max_offset_ppm * cell.carrier_hz / cell.numerology.spacing_hz
        self._demodulator = demodulator = Demodulator(cell, waveform, ports, settings.false_alarm)
        self._search = Search(self._timetable, waveform, ports, max_offset, settings.search_share)
        self._contest = Contest(self._timetable, demodulator, max_offset, shared_oscillator)
        self._searching = True
        self._run: SampleRun | None = None
        self._settled = 0
        self._reporting: tuple[Lock, int] | None = None  # and the radio's tuning
        self._arc = 0
        self._phones: dict[str, Phone] = {}
        self._reported: dict[str, int] = {}  # each phone's latest slot
        self._held: dict[str, tuple[float, float]] = {}  # since and until when, by phone
        self._events: list[Event] = []
        self._told: set[Event] = set()
        self._false_starts = 0

    @property
    def settled_index(self) -> int:
        """No pilot that starts before this counter value will still be reported."""
        return self._settled

    def feed(self, block: Block) -> list[ChannelEstimate]:
        """The pilots that these samples complete, in order of time."""
        estimates, run = [], self._run
        if run is not None and run.continues_with(block):
            run.append(block)
        else:
            estimates = self.flush()
            if run is None or block.epoch != run.epoch or block.stop < run.stop:
                self._contest.forget()
                self._start_searching(block.index)
            run = self._run = SampleRun(block)
            self._contest.skip_to(run.first)
            self._search_if_lost(run.first)
        return estimates + self._work_through(run)

    def flush(self) -> list[ChannelEstimate]:
        """The pilots that were waiting for samples that will not come."""
        if self._run is None or self._run.ended:
            return []
        self._run.ended = True
        return self._work_through(self._run)

    def news(self) -> list[Event]:
        """What the user should hear of since the last call. The events have no source yet."""
        events, self._events = self._events, []
        return events

    def why_silent(self) -> Event | None:
        """None if it has reported a pilot, or has said why not."""
        if self._reporting or self._told:
            return None
        if any(not lock.trial for lock in self._contest.locks):
            return _UNDECIDED
        return _OFF_FREQUENCY if self._contest.drift_disagreed else _UNHEARD

    def warm_up(self, block: Block) -> None:
        """Compile the kernels on any two symbols' worth of samples. The receiver is used up."""
        self.feed(block)
        spectrum = self._demodulator.spectrum(SampleRun(block), self._waveform.fft_size, 0.0, 0, 0)
        assert spectrum is not None
        self._demodulator.find(spectrum, next(iter(self._timetable.uses(self._search.template))))
        for samples in block.samples, block.samples.astype(np.float32):
            dc, spans = self._demodulator.leakage.dc, np.array([[0, 2]])
            repetitions(SampleRun(Block(samples, 0)), spans, dc, dc[None], 1)
        warm_up_filter()

    def _work_through(self, run: SampleRun) -> list[ChannelEstimate]:
        """Searches and looks in order of time, whichever comes next."""
        estimates: list[ChannelEstimate] = []
        size, contest, search = self._waveform.fft_size, self._contest, self._search
        cut_short: list[Lock] = []  # whose slot goes on in the next run
        while True:
            waiting = ((lock.windows, lock) for lock in contest.locks if lock not in cut_short)
            (first, last), lock = min(waiting, key=itemgetter(0), default=(_NEVER, None))
            if self._searching and search.cursor <= min(first, run.stop - 1):
                if (detections := search.step(run)) is None:
                    break
                for detection in detections:
                    contest.enter(run, detection)
                self._searching = not (search.sweep_is_over and contest.has_candidate)
            elif (
                lock is None or first >= run.stop or (not run.ended and last + 2 * size > run.stop)
            ):
                break
            else:
                estimates += self._look(run, lock)
                if last >= run.stop:
                    cut_short.append(lock)
                else:
                    contest.move_on(lock)
                self._search_if_lost(last)
        next_index = min(first, search.cursor if self._searching else run.stop, run.stop)
        self._settled = run.stop if run.ended else next_index - self._waveform.cyclic_prefix
        run.forget_before(self._settled - 2 * size)
        return estimates

    def _start_searching(self, index: int) -> None:
        self._searching = True
        self._search.start(index)

    def _search_if_lost(self, index: int) -> None:
        if self._searching or self._contest.has_candidate:
            return
        self._start_searching(index)
        # A live radio's user cannot wait for the end to hear of a wrong carrier.
        self._false_starts += self._contest.drift_disagreed
        if self._reporting is None and self._false_starts >= _FALSE_STARTS:
            self._tell(_OFF_FREQUENCY)

    def _look(self, run: SampleRun, lock: Lock) -> list[ChannelEstimate]:
        receptions = lock.look(run)
        trusted = not self._searching and self._contest.winner is lock
        reported = []
        for reception in receptions:
            if trusted and reception.certain:
                self._held.pop(reception.user, None)
                if self._reporting != (lock, run.tuning):
                    self._begin_reporting(lock, run.tuning)
                reported.append(reception)
            elif not lock.trial:
                self._hold_back(reception)
        separate(reported)
        starts: _Starts = {}
        return [e for each in reported for e in self._estimates(run, lock, each, starts)]

    def _hold_back(self, reception: Reception) -> None:
        now_s = reception.symbols[0].spectrum.body / self._waveform.sample_rate_hz
        patience_s = max(_UNDECIDED_S, _UNDECIDED_PERIODS * self._timetable.longest_period_s)
        since_s, last_s = self._held.get(reception.user, (now_s, now_s))
        since_s = since_s if abs(now_s - last_s) < patience_s / 2 else now_s
        self._held[reception.user] = since_s, now_s
        if now_s - since_s > patience_s:
            self._tell(_UNDECIDED)

    def _tell(self, problem: Event) -> None:
        if problem not in self._told:
            self._told.add(problem)
            self._events.append(problem)

    def _begin_reporting(self, lock: Lock, tuning: int) -> None:
        """The carrier's phase may have any new constant."""
        if self._reporting is None:
            offset_hz = lock.clock.frequency.value * self._cell.numerology.spacing_hz
            text = f"Locked to the cell's slots. Its carrier is {offset_hz / 1e3:+.2f} kHz off."
            self._events.append(Event("", "cell-lock", text))
        self._reporting, self._arc = (lock, tuning), self._arc + 1
        self._phones, self._reported, self._told = {}, {}, set()

    def _estimates(
        self, run: SampleRun, lock: Lock, heard: Reception, starts: _Starts
    ) -> list[ChannelEstimate]:
        if self._reported.get(heard.user) == heard.slot:  # a gap parted its symbols
            return []
        self._reported[heard.user] = heard.slot
        if heard.user not in self._phones:
            self._phones[heard.user] = Phone(self._cell, heard.user, lock.clock.frequency.value)
        phone, waveform = self._phones[heard.user], self._waveform
        first, last = heard.symbols[0], heard.symbols[-1]
        if (symbols := (phone.first_symbol, first.sent.symbol)) not in starts:
            rate, start = waveform.sample_rate_hz, first.spectrum.body - waveform.cyclic_prefix
            # The pilot begins with the resource's first symbol, also if that one was not sent.
            plus_s = first.spectrum.plus / rate - lock.clock.between_s(*symbols)
            starts[symbols] = (
                start,
                counter_to_ps(start, rate, plus_s),
                run.host_time_ns(start, rate),
            )
        start, time_ps, host_time_ns = starts[symbols]
        bands = phone.bands(heard)
        # A phone's carrier is no better a guide to the drift of its timing than it has to be.
        sigma_hz = PHONE_TOLERANCE * waveform.carrier_hz
        return [
            _new_estimate(
                values=band.values,
                grid=band.grid,
                profile=band.profile,
                noise=band.noise,
                delay_s=band.late_s,
                time_ps=time_ps,
                user=heard.user,
                epoch=run.epoch,
                host_time_ns=host_time_ns,
                frequency_offset_hz=phone.frequency.value * waveform.subcarrier_spacing_hz,
                sigma_frequency_offset_hz=sigma_hz,
                filtered=band.filtered,
                span=(start, last.spectrum.body + waveform.fft_size),
                arc=self._arc,
                more_bands=band is not bands[-1],
            )
            for band in bands
        ]
