"""Sending one user's pilot from a real radio."""

import math
from collections.abc import Generator
from contextlib import closing
from fractions import Fraction

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.core.time import PS_PER_S
from pilotfix.radio.iio.transmitter import IioTransmitter
from pilotfix.radio.protocol import Transmitter, same_frequency
from pilotfix.radio.soapy.transmitter import SoapyTransmitter
from pilotfix.radio.tuning import Tuning
from pilotfix.session import Session, Waveform
from pilotfix.session.pilot_loading import load_cell, load_pilot
from pilotfix.session.sections.radios import IioTransmitterSettings

PEAK = 0.5  # of full scale: interpolation filters overshoot the samples
_MAX_PERIOD_SAMPLES = 1 << 27


def transmit(
    session: Session, user: str, frequency_hz: float, gain_db: float
) -> Generator[Event | None, None, None]:
    """Sends for as long as this is iterated, and stops the radio when it is closed.

    The frequency must be the session's carrier. Asking for it again guards against sending with
    a session file that was meant for another band.
    """
    settings, waveform = session.user(user).radio, session.require_waveform()
    if settings is None:
        raise PilotfixError(
            session.place,
            f"users.{user}.radio is missing.",
            "Give one, such as radio: {driver: iio, board: pluto, uri: ip:192.168.2.1}.",
        )
    if not same_frequency(frequency_hz, waveform.carrier_hz):
        section = "cell" if session.cell else "waveform"
        raise PilotfixError(
            session.place,
            f"{section}.carrier_hz is {waveform.carrier_hz:.12g}, not {frequency_hz:.12g}.",
            "Give the same frequency in both, in a band that you may use.",
        )
    if session.cell:
        burst, period = _srs_cycle(session, user, waveform)
    else:
        burst = load_pilot(session, user).samples(waveform)
        period = _period_samples(session, waveform)
    tuning = Tuning(
        transmit=True,
        channels=(settings.channel,),
        sample_rate_hz=waveform.sample_rate_hz,
        carrier_hz=waveform.carrier_hz,
        gain_db=gain_db,
        bandwidth_hz=settings.bandwidth_hz,
    )
    transmitter: Transmitter
    if isinstance(settings, IioTransmitterSettings):
        transmitter = IioTransmitter(settings, tuning, period)
    else:
        transmitter = SoapyTransmitter(settings, tuning, period)
    with closing(transmitter):
        yield from transmitter.send(burst * (PEAK / np.abs(burst).max()))


def _srs_cycle(session: Session, user: str, waveform: Waveform) -> tuple[Complexes, int]:
    """The first port's SRS until it repeats, phase term and all, and the samples until then."""
    cell = load_cell(session)
    numerology, resource = cell.numerology, cell.resources[user]
    cycle = math.lcm(resource.cycle(numerology), numerology.slots_per_subframe)
    period = int(numerology.start_s(cycle, 0) * waveform.fft_size * numerology.spacing_hz)
    if period > _MAX_PERIOD_SAMPLES:
        raise PilotfixError(
            session.place,
            f"users.{user}.srs repeats only after {period} samples.",
            f"A transmitter holds up to {_MAX_PERIOD_SAMPLES}: shorten the period, or hop less.",
        )
    symbols = (
        (slot, sent.symbol, sent.pilot)
        for slot in range(resource.offset, cycle, resource.period)
        for sent in cell.symbols(user, slot)
    )
    return numerology.modulate(symbols, cell.carrier_hz, waveform.fft_size), period


def _period_samples(session: Session, waveform: Waveform) -> int:
    if waveform.period_ps is None:
        raise PilotfixError(
            session.place, "waveform.period_s is missing.", "Give one, such as 0.1."
        )
    samples = Fraction(waveform.sample_rate_hz) * waveform.period_ps / PS_PER_S
    if abs(samples - round(samples)) > 1e-3 or samples > _MAX_PERIOD_SAMPLES:
        raise PilotfixError(
            session.place,
            f"waveform.period_s is {float(samples):.12g} samples.",
            f"A transmitter needs a whole number, up to {_MAX_PERIOD_SAMPLES}.",
        )
    return round(samples)
