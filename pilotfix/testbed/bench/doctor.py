"""A check before a measurement: what each channel of a node's radio hears."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.diagnosis.samples.channel_health import Levels, PilotHealth, clearest, diagnose
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.radio.protocol import Radio, RadioInfo
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_pilots
from pilotfix.testbed.pipeline import load_node_array
from pilotfix.testbed.radios import check_ports, open_radio
from pilotfix.testbed.receivers import open_receiver

_PERIODS, _LEAST_S, _UNTIMED_S = 6, 0.2, 2.0  # how long to listen unless told
_TO_LOCK = 3  # times as long in a cell, where the first pilots only show who is who
_MAX_BYTES = 1 << 30
_MAX_FAULTS = 10
_FAULTS = ("stall", "overflow")


@dataclass(frozen=True)
class Examination:
    """What one node's radio gave. A healthy node has no `problems`."""

    info: RadioInfo
    heard_s: float
    time_source: str
    levels: Levels
    pilots: dict[str, PilotHealth]  # of the users that were heard
    problems: list[str]
    notes: list[str]

    def __str__(self) -> str:
        info, levels = self.info, self.levels
        lines = [
            f"{info.name}, {info.sample_rate_hz / 1e6:.9g} MS/s, {self.time_source} time, "
            f"{self.heard_s:.2f} s heard"
        ]
        for user, pilot in self.pilots.items():
            lines.append(
                f"  {user}: {pilot.count} pilots, carrier off by {pilot.offset_ppm:.1f} ppm"
            )
        columns: dict[str, Iterable[str]] = {
            "port": map(str, range(info.ports)),
            "level dBFS": map("{:.1f}".format, levels.level_dbfs),
            "peak dBFS": map("{:.1f}".format, levels.peak_dbfs),
            "clipped": map("{:.3%}".format, levels.clipped_share),
        }
        if judge := clearest(self.pilots):
            pilot = self.pilots[judge]
            columns |= {
                f"{judge} SNR dB": map("{:.1f}".format, pilot.snr_db),
                "coherence": (
                    f"{each:.2f}" if pilot.count > 1 else "-" for each in pilot.coherence
                ),
                "phase deg": map("{:.0f}".format, pilot.phase_deg),
                "delay samples": map("{:.2f}".format, pilot.delay_samples),
            }
        for row in [columns, *zip(*columns.values(), strict=True)]:
            lines.append("".join(c.rjust(len(h) + 2) for h, c in zip(columns, row, strict=True)))
        lines += [f"  Note: {note}" for note in self.notes]
        lines += [f"  Problem: {problem}" for problem in self.problems] or ["  No problem found."]
        return "\n".join(lines)


def examine(session: Session, node: str, duration_s: float | None = None) -> Examination:
    """Listens first and works afterwards, so that a slow computer loses no samples."""
    waveform = session.require_waveform()
    if duration_s is None:
        period_s = max(session.periods_s, default=None)
        duration_s = max(_PERIODS * period_s, _LEAST_S) if period_s else _UNTIMED_S
        duration_s *= _TO_LOCK if session.cell else 1
    with closing(open_radio(session, node)) as radio:
        info = radio.info
        load_pilots(session)  # a mistake in them is told before the wait
        blocks, events, heard_s = _listen(radio, duration_s)
    if not blocks:
        cause = events[-1].text if events else "It holds no samples."
        raise PilotfixError(info.name, f"nothing was received. {cause}", "Check the radio.")

    found = find_pilots(session, blocks)
    health = {user: PilotHealth.of(estimates, waveform) for user, estimates in found.items()}
    levels = Levels.of(blocks, info.full_scale)
    channels = getattr(session.node(node).radio, "channels", None) or range(info.ports)
    problems = diagnose(levels, health, channels)
    problems += dict.fromkeys(
        event.text for event in events if event.kind in _FAULTS or event.severity == "problem"
    )
    notes = [event.text for event in events if event.kind in ("time", "link")]
    notes = [note for note in dict.fromkeys(notes) if note not in problems]
    if not health:
        problems.append(
            "No pilot was found. Start a transmitter, and check its carrier, its pilot and "
            "receiver.max_offset_ppm."
        )
    else:
        notes += [f"{user} was not heard." for user in session.users if user not in health]
    if (array := session.node(node).array) is None or not array.exists():
        notes.append("There is no array file yet: `pilotfix calibrate` makes one.")
    else:
        try:
            check_ports(session, node, info, load_node_array(session, node).ports)
        except PilotfixError as error:
            problems.append(f"{error.cause} {error.cure}")
    return Examination(info, heard_s, blocks[-1].time_source, levels, health, problems, notes)


def find_pilots(session: Session, blocks: Sequence[Block]) -> dict[str, list[ChannelEstimate]]:
    """Of the users that were heard. Of a phone that hops, those on one of its bands."""
    receiver = open_receiver(session, blocks[0].samples.shape[1])
    found: dict[str, list[ChannelEstimate]] = {user: [] for user in session.users}
    for estimate in [each for block in blocks for each in receiver.feed(block)] + receiver.flush():
        found[estimate.user].append(estimate)
    return {
        user: [each for each in estimates if each.grid is estimates[-1].grid]
        for user, estimates in found.items()
        if estimates
    }


def _listen(radio: Radio, duration_s: float) -> tuple[list[Block], list[Event], float]:
    """The blocks and events of this much air time, with the gaps of known size counted in."""
    blocks: list[Block] = []
    events: list[Event] = []
    samples = size = 0
    for item in iter(radio.read, None):
        if isinstance(item, Event):
            events.append(item)
        else:
            known = blocks and blocks[-1].epoch == item.epoch
            samples += item.stop - (blocks[-1].stop if known else item.index)
            size += item.samples.nbytes
            blocks.append(item)
        faults = sum(event.kind in _FAULTS for event in events)
        if (
            samples >= duration_s * radio.info.sample_rate_hz
            or size > _MAX_BYTES
            or faults > _MAX_FAULTS
        ):
            break
    return blocks, events, samples / radio.info.sample_rate_hz
