"""Raw files that are not what the session says they are."""

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.recordings.raw import open_raw
from pilotfix.session.sections.radios import RawSettings
from tests.fusion.scenario import make_session

TYPES = {
    "cf32_le": "<f4",
    "cf64_le": "<f8",
    "ci16_le": "<i2",
    "ci16_be": ">i2",
    "ci8": "i1",
    "cu8": "u1",
}


def stored(name, seed=0):
    """Noise, and then a burst that is 26 dB stronger."""
    values = np.random.default_rng(seed).normal(size=20_000) * np.repeat([1, 20, 1, 1], 5000)
    if "f" in name:
        return (values / 300).astype(TYPES[name]).tobytes()
    values = values * 25 if "16" in name else (values * 4).clip(-128, 127) + 128 * (name == "cu8")
    return np.rint(values).astype(TYPES[name]).tobytes()


def opened(folder, content, name):
    (folder / "a.dat").write_bytes(content)
    settings = RawSettings(driver="raw", files=[folder / "a.dat"], format=name)
    return open_raw(settings, make_session().waveform)


@pytest.mark.parametrize("name", TYPES)
def test_the_true_type_is_read(tmp_path, name):
    for seed in range(5):
        assert opened(tmp_path, stored(name, seed), name).info.total_samples == 10_000


@pytest.mark.parametrize(
    ("true", "stated"),
    [
        ("cf32_le", "cf64_le"),
        ("cf64_le", "cf32_le"),
        ("cf32_le", "ci16_le"),
        ("ci16_le", "cf32_le"),
        ("ci16_le", "ci8"),
        ("cu8", "ci8"),
    ],
)
def test_another_type_is_refused_with_the_true_one(tmp_path, true, stated):
    for seed in range(5):
        with pytest.raises(PilotfixError, match=f"do as {true}"):
            opened(tmp_path, stored(true, seed), stated)


def test_inline_headers_are_refused(tmp_path):
    samples = stored("ci16_le")
    with pytest.raises(PilotfixError, match="File Meta Sink"):
        opened(tmp_path, b"\x07\x07\x02\x00\x07rx_rate\x04" + bytes(11) + samples, "ci16_le")
    packets = [
        bytes([0x14, k % 16, 1, 110]) + b"\xca\xfe\x01\x02" + samples[1456 * k :][:1456]
        for k in range(27)
    ]
    with pytest.raises(PilotfixError, match="header every 1464 bytes"):
        opened(tmp_path, b"".join(packets), "ci16_le")
