"""The emulator's boards against descriptions of real ones, which pytest-libiio ships."""

import importlib.util
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from pilotfix.sim.emulator.attributes import Attributes
from pilotfix.sim.emulator.descriptions import CHANNELS, describe
from tests.radio.support import (
    Counter,
    assert_honest,
    decode,
    emulated,
    kinds,
    lockstep_feed,
    opened,
    read_blocks,
)
from tests.support import missing

FILES = {"ad9361": "fmcomms2-3"}


def real_description(board):
    package = importlib.util.find_spec("pytest_libiio")
    if package is None:
        missing("Run: pip install pytest-libiio")
    path = Path(package.origin).parent / "resources/devices" / f"{FILES.get(board, board)}.xml"
    # Its ADRV9002 has an early kernel. pyadi-iio needs a later one, which differs in these two.
    text = re.sub(r"[RT]X[12]_LO_frequency", "frequency", path.read_text())
    modes = r'(<attribute name="digital_gain_control_mode_available"[^>]*value=)"ERROR"'
    return ElementTree.fromstring(re.sub(modes, r'\1"automatic spi"', text))


def lanes(context):
    return {
        (device.get("name"), channel.get("id"), lane.get("index"), lane.get("format"))
        for device in context.iter("device")
        for channel in device.iter("channel")
        for lane in channel.iter("scan-element")
    }


@pytest.mark.parametrize("board", CHANNELS)
def test_every_emulated_attribute_range_and_lane_is_on_the_real_board(board):
    ours, real = describe(board, Counter().info), real_description(board)
    assert lanes(ours) == {lane for lane in lanes(real) if re.search("ad9|adrv", lane[0])}
    ours, real = Attributes(ours).values, Attributes(real).values
    assert {each.name for each in set(ours) - set(real)} <= {"initial_calibrations"}  # it is newer
    # The ranges of rate and gain move with the filter and the band that a board was left on.
    moving = ("sampling_frequency_available", "hardwaregain_available")
    fixed = [a for a in ours if a.name.endswith(("_available", "label")) and a.name not in moving]
    assert fixed
    assert [ours[address] for address in fixed] == [real[address] for address in fixed]


@pytest.mark.parametrize("board", CHANNELS)
def test_the_driver_receives_from_the_real_description(tmp_path, board):
    channels = tuple(range(CHANNELS[board]))
    radio = {"driver": "iio", "board": board, "channels": channels, "gain_db": 30, "block_s": 2e-4}
    waveform = {"fft_size": 2048}
    if board == "ad9081":
        radio |= {"gain_db": None, "snapshot_s": 2e-4}
        waveform = {"fft_size": 2000, "subcarrier_spacing_hz": 125e3}
    if board == "adrv9002":
        waveform = {"fft_size": 1024}
    rate = waveform["fft_size"] * waveform.get("subcarrier_spacing_hz", 15e3)
    feed = lockstep_feed(Counter(len(channels), rate))
    with (
        emulated(board, feed, description=real_description(board)) as server,
        opened(tmp_path, radio | {"uri": server.uri}, **waveform) as radio,
    ):
        blocks = read_blocks(radio, 3)
    assert kinds(blocks) == ["link"] * (board == "pluto")  # 30.72 MS/s is too much for its USB
    assert decode(blocks[-1], radio.info.full_scale)[1] == channels
    assert_honest(blocks, radio.info.full_scale)
