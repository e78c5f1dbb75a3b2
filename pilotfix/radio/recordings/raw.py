"""Files of bare samples, as GNU Radio's File Sink and UHD's examples write them."""

from pilotfix.radio.protocol import RadioInfo
from pilotfix.radio.recordings.datasets import Dataset, MappedBytes, SampleType
from pilotfix.radio.recordings.recording import RecordingRadio, Segment, Stream, cut_off
from pilotfix.radio.recordings.sigmf_metadata import parse_datetime
from pilotfix.session import Waveform
from pilotfix.session.sections.radios import RawSettings

# What GNU Radio, UHD and NumPy call the types.
_OTHER_NAMES = {
    "fc64": "cf64_le",
    "fc32": "cf32_le",
    "sc16": "ci16_le",
    "sc8": "ci8",
    "gr_complex": "cf32_le",
    "complex64": "cf32_le",
    "complex128": "cf64_le",
}


def sample_type(name: str, place: object) -> SampleType:
    return SampleType.parse(_OTHER_NAMES.get(name, name), place)


def open_raw(settings: RawSettings, waveform: Waveform) -> RecordingRadio:
    """The files say nothing of themselves, so unless the session does they are as the waveform."""
    name = str(settings.files[0])
    stored = sample_type(settings.format, name)
    start = settings.start_time
    host_time_ns = None if start is None else parse_datetime(start.isoformat())
    streams = []
    for path in settings.files:
        with path.open("rb") as file:
            content = MappedBytes(file, settings.header_bytes)
        dataset = Dataset(str(path), content, stored, settings.channels_per_file)
        samples, spare = divmod(content.size, dataset.frame_bytes)
        ending = cut_off(dataset, f"it ends within sample {samples}") if spare else None
        streams.append(Stream(dataset, [Segment(0, samples, 0, 0, host_time_ns)], ending))
    info = RadioInfo(
        name=name,
        ports=0,
        sample_rate_hz=settings.sample_rate_hz or waveform.sample_rate_hz,
        carrier_hz=settings.carrier_hz,
        full_scale=stored.full_scale,
    )
    return RecordingRadio(info, streams, settings.channels)
