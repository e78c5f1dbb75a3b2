"""From a node's `radio` section to an open Radio that fits the session."""

from dataclasses import replace

from pilotfix.core.errors import PilotfixError
from pilotfix.core.pilots.numerology import SUBCARRIERS_PER_BLOCK
from pilotfix.radio.conversion import ROUNDING_HZ, ConvertedRadio
from pilotfix.radio.devices import open_device
from pilotfix.radio.protocol import Radio, RadioInfo, same_frequency
from pilotfix.radio.recordings.raw import open_raw, sample_type
from pilotfix.radio.recordings.recording import RecordingsInTurn
from pilotfix.radio.recordings.sigmf_reader import open_sigmf, recordings_at
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_pilot
from pilotfix.session.sections.radios import (
    DeviceSettings,
    PlugInSettings,
    RadioSettings,
    RawSettings,
    Sampling,
    SigmfSettings,
    SimSettings,
    ZmqSettings,
    gives_estimates,
)
from pilotfix.sources.samples import SourceRadio
from pilotfix.testbed.inputs import input_of, open_input

_Sampled = SigmfSettings | RawSettings | DeviceSettings | ZmqSettings | PlugInSettings

_USUAL_BAND = 0.7  # of the waveform's rate, taken to be in use where no pilot says


def open_radio(session: Session, node: str) -> Radio:
    """The node's radio, at the waveform's rate and carrier. It streams from the first read."""
    settings = require_samples(session, node)
    if isinstance(settings, SimSettings):
        from pilotfix.sim.world.world import SimulatedRadio  # slow to import, and replay needs none

        return SimulatedRadio(session, node)
    radio = _open(session, node, settings)
    try:
        return _at_waveform(session, radio, settings)
    except PilotfixError:
        radio.close()
        raise


def check_ports(session: Session, node: str, info: RadioInfo, array_ports: int) -> None:
    """Refuse a radio whose channels do not match the ports of the node's array."""
    if info.ports != array_ports:
        raise PilotfixError(
            session.place,
            f"nodes.{node}.array has {array_ports} ports but {info.name} has "
            f"{info.ports} channel{'s' * (info.ports > 1)}.",
            f"Set nodes.{node}.radio.channels, or use the array file for this radio.",
        )


def require_radio(session: Session, node: str) -> RadioSettings:
    settings = session.node(node).radio
    if settings is None:
        raise PilotfixError(
            session.place,
            f"nodes.{node} has no radio.",
            "Give it one, such as radio: {driver: sigmf, path: NAME.sigmf-meta}.",
        )
    return settings


def require_samples(session: Session, node: str) -> SimSettings | _Sampled:
    """The node's `radio` section, which must be of a kind that gives samples."""
    settings = require_radio(session, node)
    if not isinstance(settings, SimSettings | _Sampled) or gives_estimates(settings):
        raise PilotfixError(
            session.place,
            f"nodes.{node}.radio holds channel estimates, and this command needs samples.",
            "Use `pilotfix replay` or `pilotfix run`.",
        )
    return settings


def _open(session: Session, node: str, settings: _Sampled) -> Radio:
    waveform = session.require_waveform()
    if isinstance(settings, SigmfSettings):
        paths = [each for path in settings.path for each in recordings_at(path)]
        parts = [open_sigmf(path, settings.channels, waveform.sample_rate_hz) for path in paths]
        for part in parts:  # what the session says overrides the metadata
            part.info = replace(
                part.info,
                sample_rate_hz=settings.sample_rate_hz or part.info.sample_rate_hz,
                carrier_hz=settings.carrier_hz or part.info.carrier_hz,
            )
        return parts[0] if len(parts) == 1 else RecordingsInTurn(parts)
    if isinstance(settings, RawSettings):
        return open_raw(settings, waveform)
    if isinstance(settings, ZmqSettings | PlugInSettings):
        return _open_source(session, node, settings)
    return open_device(session, settings)


def _open_source(session: Session, node: str, settings: ZmqSettings | PlugInSettings) -> Radio:
    need, waveform = input_of(session, node), session.require_waveform()
    info = RadioInfo(
        name=f"the source of {node}",
        ports=len(settings.channels) if settings.channels else need.ports,
        sample_rate_hz=settings.sample_rate_hz or waveform.sample_rate_hz,
        carrier_hz=settings.carrier_hz,
        live=settings.live,
    )
    if isinstance(settings, ZmqSettings):
        full_scale = sample_type(settings.format, session.place).full_scale
        waits = settings.socket == "pull"
        info = replace(info, name=settings.address, full_scale=full_scale, waits=waits)
    else:
        info = replace(info, full_scale=settings.full_scale)
    return SourceRadio(open_input(need), info, settings.channels)


def _at_waveform(session: Session, radio: Radio, settings: Sampling) -> Radio:
    waveform, info = session.require_waveform(), radio.info
    above_hz = (info.carrier_hz or waveform.carrier_hz) - waveform.carrier_hz
    alike = max(abs(above_hz), abs(info.sample_rate_hz - waveform.sample_rate_hz)) <= ROUNDING_HZ
    if isinstance(settings, DeviceSettings):  # it was asked for these, and came as near as it can
        alike = same_frequency(info.sample_rate_hz, waveform.sample_rate_hz)
        alike &= same_frequency(info.carrier_hz, waveform.carrier_hz)
    if alike and not settings.swap_iq:
        return radio
    low_hz, high_hz = _band_hz(session)
    if max(high_hz - above_hz, above_hz - low_hz) > info.sample_rate_hz / 2 and not alike:
        raise PilotfixError(
            session.place,
            f"the pilots lie from {(waveform.carrier_hz + low_hz) / 1e6:.9g} to "
            f"{(waveform.carrier_hz + high_hz) / 1e6:.9g} MHz, but {info.name} is tuned to "
            f"{(waveform.carrier_hz + above_hz) / 1e6:.9g} MHz with a sample rate of "
            f"{info.sample_rate_hz / 1e6:.9g} MS/s, which does not hold them.",
            "Correct waveform.carrier_hz, or the radio's carrier_hz or sample_rate_hz.",
        )
    edge_hz = max(-low_hz, high_hz) + 1e-6 * session.receiver.max_offset_ppm * waveform.carrier_hz
    return ConvertedRadio(
        radio, waveform.sample_rate_hz, waveform.carrier_hz, edge_hz, settings.swap_iq
    )


def _band_hz(session: Session) -> tuple[float, float]:
    """The lowest and the highest pilot subcarrier, from the carrier."""
    waveform = session.require_waveform()
    if session.cell:
        width_hz = (
            SUBCARRIERS_PER_BLOCK * session.cell.resource_blocks * waveform.subcarrier_spacing_hz
        )
        return -width_hz / 2, width_hz / 2
    ends = [
        end * waveform.subcarrier_spacing_hz
        for name, user in session.users.items()
        if user.pilot is not None
        for end in load_pilot(session, name).subcarriers[[0, -1]].tolist()
    ] or [side * _USUAL_BAND * waveform.sample_rate_hz for side in (-0.5, 0.5)]
    return min(ends), max(ends)
