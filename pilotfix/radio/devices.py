"""From a `radio` section that names hardware to an open Radio."""

from functools import partial

from pilotfix.radio.iio.receiver import IioReceiver
from pilotfix.radio.kraken.receiver import KrakenReceiver
from pilotfix.radio.live import LiveRadio
from pilotfix.radio.soapy.receiver import SoapyReceiver
from pilotfix.radio.tuning import Tuning
from pilotfix.session import Session
from pilotfix.session.sections.radios import DeviceSettings, IioSettings, KrakenSettings, Reception


def open_device(session: Session, settings: DeviceSettings) -> LiveRadio:
    """Tuned to the section's rate and carrier, or else to the waveform's."""
    waveform, users = session.require_waveform(), session.users.values()
    tuning = Tuning(
        transmit=False,
        channels=settings.channels,
        sample_rate_hz=settings.sample_rate_hz or waveform.sample_rate_hz,
        carrier_hz=settings.carrier_hz or waveform.carrier_hz,
        gain_db=settings.gain_db,
        bandwidth_hz=None if isinstance(settings, KrakenSettings) else settings.bandwidth_hz,
        also_sends=any(u.radio and u.radio.address == settings.address for u in users),
    )
    if isinstance(settings, KrakenSettings):
        stream = Reception(channels=settings.channels)
        return LiveRadio(partial(KrakenReceiver, settings, tuning), stream, waveform.burst_samples)
    if isinstance(settings, IioSettings):
        return LiveRadio(partial(IioReceiver, settings, tuning), settings, waveform.burst_samples)
    return LiveRadio(partial(SoapyReceiver, settings, tuning), settings, waveform.burst_samples)
