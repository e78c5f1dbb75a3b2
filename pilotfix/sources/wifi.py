"""Wi-Fi cards' CSI files. csiread unpacks each packet.

Its parsers trust a file's lengths, and overrun their buffers on a damaged one. So the records
are cut out and checked here, and it gets only intact ones.
"""

import struct
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complexes, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import RawEstimate
from pilotfix.core.time import NS_PER_S, PS_PER_NS
from pilotfix.radio.recordings.sigmf_metadata import parse_datetime
from pilotfix.session.sections.radios import WifiSettings
from pilotfix.sources.binary import BinaryFile
from pilotfix.sources.protocol import Input, Item
from pilotfix.sources.tally import Senders, Tally

_SPACING_HZ = 312.5e3
_CHAINS = 3  # of an Intel 5300 or an Atheros card, at most
_USED = {64: (1, 28), 128: (2, 58), 256: (2, 122)}  # by FFT size: the first and last beside DC
_WRAP_US = 2**32  # of a card's counter
_PCAP = {  # by its first bytes: the byte order, and the unit of its times in ns
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
_UDP_BYTES, _NEXMON_BYTES = 42, 18  # of the headers


class _Packet(NamedTuple):
    channel: Complexes  # (antennas, subcarriers), from the sender's first antenna or stream
    subcarriers: Integers
    counter_us: int = 0  # the card's
    host_time_ns: int | None = None
    sender: str = ""


_Packets = Iterator[_Packet | str]  # a text tells why a record is left out


def open_wifi(need: Input) -> Iterator[Item]:
    session, settings = need.session, need.session.node(need.node).radio
    assert isinstance(settings, WifiSettings)
    try:
        import csiread
    except ImportError:
        cure = "Run: pip install 'pilotfix[wifi]'."
        raise PilotfixError(settings.path, "CSI files need csiread.", cure) from None
    if session.require_waveform().subcarrier_spacing_hz != _SPACING_HZ:
        cause = f"{need.node} reads Wi-Fi, whose subcarriers are 312.5 kHz apart."
        raise PilotfixError(session.place, cause, "Correct waveform.subcarrier_spacing_hz.")
    readers: dict[str, Callable[[ModuleType, BinaryFile], _Packets]]
    readers = {"intel5300": _intel, "atheros": _atheros}
    read = readers.get(settings.card) or partial(_nexmon, settings.card[3:], need.ports)
    senders = Senders(session, need.node, settings.senders)
    return _estimates(need, settings, senders, read(csiread, BinaryFile(settings.path)))


def _estimates(
    need: Input, settings: WifiSettings, senders: Senders, packets: _Packets
) -> Iterator[Item]:
    tally, start = Tally(need.node, "Packets"), settings.start_time
    start_ns = None if start is None else parse_datetime(start.isoformat())
    elapsed_us, last_us = 0, None
    try:
        for packet in packets:
            if isinstance(packet, str):
                yield from tally.drop(f"{packet}.", "Check radio.card, and the array's ports.")
                continue
            if packet.sender and senders.user(packet.sender) is None:
                yield from tally.drop(f"it is from {packet.sender}.", Senders.CURE)
                continue
            # The nearer way round, so that one damaged count is undone by the next.
            step_us = 0 if last_us is None else packet.counter_us - last_us
            elapsed_us += (step_us + _WRAP_US // 2) % _WRAP_US - _WRAP_US // 2
            last_us, host_ns = packet.counter_us, packet.host_time_ns
            time_ns = 1000 * elapsed_us if host_ns is None else host_ns
            yield RawEstimate(
                channel=packet.channel[: need.ports],
                subcarriers=packet.subcarriers,
                time_ps=time_ns * PS_PER_NS,
                user=(packet.sender and senders.user(packet.sender)) or "",
                host_time_ns=start_ns + time_ns if host_ns is None and start_ns else host_ns,
            )
    except PilotfixError:
        yield from tally.totals()
        raise
    yield from tally.totals()
    if last_us is None:
        cause = f"it holds no CSI of the card {settings.card}."
        raise PilotfixError(settings.path, cause, "Check radio.card and radio.senders.")


def _intel(csiread: ModuleType, file: BinaryFile) -> _Packets:
    """The Linux 802.11n CSI Tool: a length, a code, and for code 0xbb a header and the CSI."""
    parser = csiread.Intel(None, _CHAINS, _CHAINS, if_report=False)
    with file:
        while not file.ended:
            record = file.take(int.from_bytes(file.take(2), "big"))
            if record[:1] != b"\xbb":
                continue
            fields = struct.unpack("<xI4x2B5xB2H", record[:21].ljust(21, b"\0"))
            counter_us, chains, streams, order, size, rate = fields
            antennas = [order >> 2 * chain & 3 for chain in range(min(chains, _CHAINS))]
            if not (
                0 < streams <= _CHAINS
                and 0 < chains == len(set(antennas) - {3})
                and 60 * chains * streams + 12 == size <= len(record) - 21
            ):
                yield "its header contradicts its length"
                continue
            parser.pmsg(record)
            channel = np.full((_CHAINS, 30), np.nan, complex)
            channel[antennas] = parser.csi[0, :, :, 0].T[antennas]
            wide = rate & 0x800
            yield _Packet(channel, csiread.scidx(*((40, 4) if wide else (20, 2))), counter_us)


def _atheros(csiread: ModuleType, file: BinaryFile) -> _Packets:
    """The Atheros CSI Tool: a length, a header, the CSI and the payload, in its host's order."""
    parsers = {n: csiread.Atheros(None, _CHAINS, _CHAINS, 0, n, False) for n in (56, 114)}
    start = file.start(28).ljust(28, b"\xff")
    layouts = ((skip, order) for skip in (0, 1) for order in "<>")  # a byte may name the order
    for skip, order in layouts:
        length, size, payload = struct.unpack_from(f"{order}H8xH13xH", start, skip)
        if length == 25 + size + payload:
            break
    else:
        raise file.damaged("this is no record of the Atheros CSI Tool")
    with file:
        file.seek(skip)
        while not file.ended:
            record = file.take(struct.unpack(f"{order}H", file.take(2))[0])
            fields = struct.unpack(f"{order}QH6x3B6x", record[:25].ljust(25, b"\xff"))
            counter_us, size, tones, chains, streams = fields
            if not size:  # a packet that did not sound the channel
                continue
            if not (
                tones in parsers
                and 0 < min(chains, streams) <= max(chains, streams) <= _CHAINS
                and 2.5 * tones * chains * streams <= size <= len(record) - 25
            ):
                yield "its header contradicts its length"
                continue
            parser = parsers[tones]
            parser.pmsg(record + bytes(2), "little" if order == "<" else "big")  # it reads ahead
            subcarriers = csiread.scidx(20 if tones == 56 else 40, 1)
            yield _Packet(parser.csi[0, :, :chains, 0].T.copy(), subcarriers, counter_us)


def _nexmon(chip: str, cores: int, csiread: ModuleType, file: BinaryFile) -> _Packets:
    """nexmon_csi: a UDP packet for each core and spatial stream, as tcpdump saved them."""
    # This variant leaves the cores' levels alone, and takes the headers of all firmwares.
    parsers = {n: csiread.NexmonPull46(None, chip, n * 5 // 16, if_report=False) for n in _USED}
    if (layout := _PCAP.get(file.start(4))) is None:
        raise PilotfixError(file.path, "this is no pcap file.", "Save it as pcap, not as pcapng.")
    frame, rows = b"", dict[int, Complexes]()
    with file:
        file.take(24)
        while not file.ended:
            seconds, part, size, _ = struct.unpack(f"{layout[0]}4I", file.take(16))
            record = file.take(size)
            data, size = record[_UDP_BYTES:], (size - _UDP_BYTES - _NEXMON_BYTES) // 4
            if record[6:12] != b"NEXMON" or data[:2] != b"\x11\x11":
                continue
            if (size := size & ~63) not in parsers:  # some firmwares add a few bytes
                yield "its length fits no bandwidth"
                continue
            stream, core = divmod((data[12] | data[13]) & 0x3F, 8)
            if stream or core >= cores:
                continue
            if rows and (data[4:12] + bytes([size // 64]) != frame or core in rows):
                yield f"a frame came with {len(rows)} of {cores} cores"
                rows = {}
            frame = data[4:12] + bytes([size // 64])  # its sender, its number and its width
            parsers[size].pmsg(data)
            first, last = _USED[size]
            subcarriers = np.r_[-last : 1 - first, first : last + 1]
            rows[core] = parsers[size].csi[0, subcarriers]
            if len(rows) == cores:
                channel = np.array([rows.pop(core) for core in range(cores)])
                host_time_ns = seconds * NS_PER_S + part * layout[1]
                yield _Packet(channel, subcarriers, 0, host_time_ns, data[4:10].hex(":"))
