"""An emulated board: what its settings do to the samples of a Feed."""

import errno
import math
import threading
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s
from pilotfix.radio.iio.boards import BOARDS
from pilotfix.radio.iio.receiver import OVERFLOW_BIT, STATUS_REGISTER
from pilotfix.radio.live import LOCKSTEP_TIME
from pilotfix.radio.ports import in_port_order
from pilotfix.radio.protocol import same_frequency
from pilotfix.sim.emulator.attributes import Address, Attributes, refusal
from pilotfix.sim.emulator.descriptions import describe
from pilotfix.sim.emulator.emissions import Emission, Selection, emission
from pilotfix.sim.emulator.feed import Feed

_CHIPS = ("ad9361-phy", "ad9361-phy-B")
_MEMORY_BYTES = 256 << 20
# The kernel cuts a longer block without a word. An AD9081's FPGA stops when its memory is full.
_BLOCK_BYTES, _PLUTO_BLOCK_BYTES, _AD9081_MEMORY_BYTES = 16 << 20, 64 << 20, 1 << 20
_FAR_HZ = 100e6  # a move of an ADRV9002's carrier after which its calibrations no longer hold
_SPLICE_S = 1e-3  # lost while a block is handed over


class EmulatedBoard:
    """A channel that is tuned elsewhere, or has no antenna, is silent. What is sent is kept in
    `sending`, but nobody hears it. `emissions` lists what has been on the air, None for silence.
    """

    def __init__(
        self,
        board: str,
        feed: Feed,
        channels: Sequence[int] | None = None,
        *,
        gain_db: float | None = None,
        phase_seed: int | None = None,
        description: Element | None = None,
    ) -> None:
        """`channels` is the channel behind each of the Source's ports, and at `gain_db` their
        level is the Source's. With `phase_seed`, an FMComms5's second chip takes a new random
        phase whenever it is tuned.
        """
        self.feed, self._info, self._board = feed, feed.source.info, BOARDS[board]
        self._channels = list(range(self._info.ports) if channels is None else channels)
        self._gain_db = gain_db
        self._random = None if phase_seed is None else np.random.default_rng(phase_seed)
        self.description = describe(board, self._info) if description is None else description
        self.devices = {d.attrib["id"]: d.get("name", "") for d in self.description.iter("device")}
        if feed.air.lockstep:
            SubElement(self._find(self._board.rx_device), "attribute", name=LOCKSTEP_TIME)
        self.attributes = Attributes(self.description)
        self.lock = threading.Condition()  # held for each command but the wait for samples
        self.chip_phase = 0.0  # of the second chip against the first, in radians
        self.chips_in_step = False
        self.calibrated = True  # an ADRV9002, for its carrier
        self.sending: NDArray[np.int16] | None = None  # (samples, lanes)
        self._register: dict[str, int] = {}  # the address that each device was last given
        self._depths: dict[str, int] = {}
        self._open: dict[str, list[int]] = {}  # the lanes of each device's open buffer
        self._offloads = board == "ad9081"
        self._unbroken_bytes = {"pluto": _PLUTO_BLOCK_BYTES, "ad9081": _AD9081_MEMORY_BYTES}.get(
            board, _BLOCK_BYTES
        )
        self._taken_bytes = 0  # since the last splice
        self._selected: Selection = "tones"
        self.emissions: list[Emission | None] = [emission(self.attributes, self._selected)]

    def read(self, address: Address) -> str:
        if address.name == LOCKSTEP_TIME:
            return str(self.feed.host_time_ns)
        if address.name == "direct_reg_access" and self._is_status(address.device):
            return hex(OVERFLOW_BIT * self.feed.overflowed())
        return self.attributes.read(address)

    def write(self, address: Address, text: str) -> None:
        if address.name == "direct_reg_access":
            self._register[address.device], *values = (int(word, 0) for word in text.split())
            if values and values[0] & OVERFLOW_BIT and self._is_status(address.device):
                self.feed.overflowed(clear=True)
            return
        before = self.attributes.read(address)
        self.attributes.write(address, text)
        is_lo = (address.device, address.name) == ("adrv9002-phy", "frequency")
        if is_lo and abs(int(text) - int(before)) >= _FAR_HZ:
            mode = self.attributes.values.get(
                Address(address.device, "", "", "initial_calibrations")
            )
            self.calibrated = mode == "auto"
        if address.name in ("sampling_frequency", "multichip_sync"):
            self.chips_in_step = address.name == "multichip_sync"
        if self._random and address == Address(_CHIPS[1], "output", "altvoltage0", "frequency"):
            self.chip_phase = self._random.uniform(-math.pi, math.pi)
        if address.name == "raw":  # also while a buffer is being sent
            self._selected = "tones" if int(text) else "zeros"
        self._select(self._selected)

    def set_depth(self, device: str, blocks: int) -> None:
        self._depths[device] = max(blocks, 1)

    def open(self, device: str, samples: int, mask: int) -> int:
        """Open a buffer of the lanes in `mask`. Gives its size in bytes."""
        count = len(self._find(device).findall("channel/scan-element"))
        lanes = [lane for lane in range(count) if mask >> lane & 1]
        if device not in (self._board.rx_device, self._board.tx_device) or not lanes:
            raise refusal()
        # A client that gives up on a buffer may ask for the next before its old one is seen to go.
        if not self.lock.wait_for(lambda: device not in self._open, timeout=2):
            raise refusal(errno.EBUSY)
        if not 0 < 2 * len(lanes) * samples <= _MEMORY_BYTES:
            raise refusal(errno.ENOMEM)
        self._open[device] = lanes
        if device == self._board.rx_device:
            self._taken_bytes = 0
            self.feed.start(samples * self._depths.get(device, 4))
        return 2 * len(lanes) * samples

    def close(self, device: str) -> None:
        del self._open[device]
        self.lock.notify_all()
        if device == self._board.rx_device:
            self.feed.stop()
        else:
            self.sending = None
            self._select("tones")

    def receive(self, device: str, size: int) -> NDArray[np.int16]:
        """About `size` bytes, shape (samples, lanes)."""
        lanes = self._open[device]
        if device != self._board.rx_device:
            raise refusal()
        ports = self._record(size, 2 * len(lanes))
        with self.lock:
            weights = np.array([self._weight(c) for c in self._channels], np.complex64)
        samples = _to_counts(ports, weights, self._board.full_scale)
        wanted = sorted({lane // 2 for lane in lanes})
        if not set(wanted) <= set(self._channels):
            samples = np.pad(samples, ((0, 0), (0, 1), (0, 0)))  # one silent column
        columns = [
            self._channels.index(c) if c in self._channels else self._info.ports for c in wanted
        ]
        samples = in_port_order(np.ascontiguousarray(samples), columns)
        if _CHIPS[1] in self.devices.values() and not self.chips_in_step:
            second = np.array(wanted)[:, None] >= 2
            samples = np.where(second, np.roll(samples, 1, axis=0), samples)
        samples = samples.reshape(len(samples), -1)
        if len(lanes) < samples.shape[1]:
            samples = samples[:, [2 * wanted.index(lane // 2) + lane % 2 for lane in lanes]]
        return np.ascontiguousarray(samples, "<i2")

    def send(self, device: str, content: bytes) -> None:
        if device != self._board.tx_device:
            raise refusal()
        kept = content[: self._unbroken_bytes]
        self.sending = np.frombuffer(kept, "<i2").reshape(-1, len(self._open[device]))
        self._select("samples")

    def _select(self, source: Selection) -> None:
        self._selected = source
        if (now := emission(self.attributes, source)) != self.emissions[-1]:
            self.emissions.append(now)

    def _record(self, size: int, sample_bytes: int) -> NDArray[Any]:
        """`size` bytes' worth of the Source, spliced wherever the board's memory runs out."""
        count, most = size // sample_bytes, self._unbroken_bytes // sample_bytes
        taken, parts = self._taken_bytes // sample_bytes * self._offloads, []
        while count:
            if taken >= most:
                self.feed.drop(_SPLICE_S, self.feed.time_s, flagged=False)
                taken = 0
            step = min(count, most - taken)
            parts.append(self.feed.read(step)[1])
            taken, count = taken + step, count - step
        self._taken_bytes = taken * sample_bytes
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _find(self, device: str) -> Element:
        return next(d for d in self.description.iter("device") if d.get("name") == device)

    def _is_status(self, device: str) -> bool:
        return device == self._board.rx_device and self._register.get(device) == STATUS_REGISTER

    def _weight(self, channel: int) -> complex:
        """From the Source's units to this channel's counts."""
        info, number = self._info, self.attributes.number
        weight: complex = 2.0 ** round(math.log2(self._board.full_scale / info.full_scale))
        if not self._board.has_rx_gain:
            lane = Address(self._board.rx_device, "input", f"voltage{channel}_i", "adc_frequency")
            mixers = ("main_nco_frequency", "channel_nco_frequency")
            off_hz = sum(number(lane._replace(name=name)) for name in mixers) - (
                info.carrier_hz or 0
            )
            return weight * (not info.carrier_hz or abs(math.remainder(off_hz, number(lane))) < 2)
        chip, oscillator = _CHIPS[channel // 2], 0
        if "adrv9002-phy" in self.devices.values():
            chip, oscillator = "adrv9002-phy", channel
        chain = Address(chip, "input", f"voltage{channel % 2}", "hardwaregain")
        carrier_hz = number(Address(chip, "output", f"altvoltage{oscillator}", "frequency"))
        rate_hz = number(chain._replace(name="sampling_frequency"))
        if not (
            same_frequency(carrier_hz, info.carrier_hz)
            and same_frequency(rate_hz, info.sample_rate_hz)
        ):
            return 0
        if self.attributes.is_manual(chain) and self._gain_db is not None:
            weight *= 10 ** ((number(chain) - round(self._gain_db)) / 20)
        return weight * complex(np.exp(1j * self.chip_phase * (channel // 2)))


def _to_counts(ports: NDArray[Any], weights: Complex64s, full_scale: float) -> NDArray[Any]:
    if ports.dtype == np.int16 and (weights == 1).all():
        return ports
    values = np.array(ports, np.float32, order="C")
    values.view(np.complex64)[..., 0] *= weights
    return np.rint(values, out=values).clip(-full_scale, full_scale - 1).astype(np.int16)
