"""From a node's `radio` section to an open Radio that fits the session."""

from functools import partial

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.iio.receiver import IioReceiver
from pilotfix.radio.live import LiveRadio
from pilotfix.radio.protocol import Radio, RadioInfo, same_frequency
from pilotfix.radio.recordings.raw import open_raw
from pilotfix.radio.recordings.recording import RecordingsInTurn
from pilotfix.radio.recordings.sigmf_reader import open_sigmf, recordings_at
from pilotfix.radio.soapy.receiver import SoapyReceiver
from pilotfix.radio.tuning import Tuning
from pilotfix.session import Session, Waveform
from pilotfix.session.sections.radios import (
    EstimatesSettings,
    IioSettings,
    RawSettings,
    SigmfSettings,
    SimSettings,
    SoapySettings,
)


def open_radio(session: Session, node: str) -> Radio:
    """Open the node's radio and check its rate and carrier. It streams from the first read."""
    radio = _open(session, node)
    try:
        _check_waveform(session, radio.info)
    except PilotfixError:
        radio.close()
        raise
    return radio


def check_ports(session: Session, node: str, info: RadioInfo, array_ports: int) -> None:
    """Refuse a radio whose channels do not match the ports of the node's array."""
    if info.ports != array_ports:
        raise PilotfixError(
            session.place,
            f"nodes.{node}.array has {array_ports} ports but {info.name} has "
            f"{info.ports} channel{'s' * (info.ports > 1)}.",
            f"Set nodes.{node}.radio.channels, or use the array file for this radio.",
        )


def require_samples(
    session: Session, node: str
) -> SigmfSettings | RawSettings | SimSettings | IioSettings | SoapySettings:
    """The node's `radio` section, which must be of a kind that gives samples."""
    settings = session.node(node).radio
    if settings is None:
        raise PilotfixError(
            session.place,
            f"nodes.{node} has no radio.",
            "Give it one, such as radio: {driver: sigmf, path: NAME.sigmf-meta}.",
        )
    if isinstance(settings, EstimatesSettings):
        raise PilotfixError(
            session.place,
            f"nodes.{node}.radio holds channel estimates, and this command needs samples.",
            "Use `pilotfix replay`.",
        )
    return settings


def _open(session: Session, node: str) -> Radio:
    settings, waveform = require_samples(session, node), session.require_waveform()
    match settings:
        case SigmfSettings():
            paths = [each for path in settings.path for each in recordings_at(path)]
            parts = [open_sigmf(path, settings.channels, waveform.sample_rate_hz) for path in paths]
            return parts[0] if len(parts) == 1 else RecordingsInTurn(parts)
        case RawSettings():
            return open_raw(settings, waveform)
        case SimSettings():
            from pilotfix.sim.world.world import (
                SimulatedRadio,  # slow to import, and replay needs none
            )

            return SimulatedRadio(session, node)
        case IioSettings():
            connect_iio = partial(IioReceiver, settings, _tuning(settings, waveform))
            return LiveRadio(connect_iio, settings, waveform.burst_samples)
        case SoapySettings():
            connect_soapy = partial(SoapyReceiver, settings, _tuning(settings, waveform))
            return LiveRadio(connect_soapy, settings, waveform.burst_samples)


def _tuning(settings: IioSettings | SoapySettings, waveform: Waveform) -> Tuning:
    return Tuning(
        transmit=False,
        channels=settings.channels,
        sample_rate_hz=waveform.sample_rate_hz,
        carrier_hz=waveform.carrier_hz,
        gain_db=settings.gain_db,
        bandwidth_hz=settings.bandwidth_hz,
    )


def _check_waveform(session: Session, info: RadioInfo) -> None:
    waveform = session.require_waveform()
    if not same_frequency(info.sample_rate_hz, waveform.sample_rate_hz):
        raise PilotfixError(
            session.place,
            f"the waveform needs {waveform.sample_rate_hz / 1e6:.9g} MS/s but {info.name} has a "
            f"sample rate of {info.sample_rate_hz / 1e6:.9g} MS/s.",
            "Make waveform.fft_size times waveform.subcarrier_spacing_hz equal the sample rate.",
        )
    if info.carrier_hz is not None and not same_frequency(info.carrier_hz, waveform.carrier_hz):
        raise PilotfixError(
            session.place,
            f"waveform.carrier_hz is {waveform.carrier_hz / 1e6:.9g} MHz but {info.name} is tuned "
            f"to {info.carrier_hz / 1e6:.9g} MHz.",
            "Correct the carrier, or use a radio or recording that is tuned to it.",
        )
