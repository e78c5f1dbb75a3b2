"""The calibration jobs that need a radio: `calibrate scan` and `calibrate receiver`."""

from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.response import ReceiverResponse, save_response
from pilotfix.calibration.receiver.running import ReceiverCalibration
from pilotfix.calibration.scans.positioners import Positioner
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, RawEstimate
from pilotfix.diagnosis.samples.missing_pilots import PilotHunt
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.files.output import claim_outputs
from pilotfix.radio.protocol import Radio
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_pilot
from pilotfix.session.sections.calibration import CalibrationSettings
from pilotfix.session.sections.radios import SimSettings, gives_estimates
from pilotfix.sim.hardware.chamber import Chamber
from pilotfix.sim.world.world import World
from pilotfix.sources.protocol import close_source
from pilotfix.testbed.bench.listening import Listening
from pilotfix.testbed.bench.turntable import ScanPlan, ScanSummary, Turntable
from pilotfix.testbed.estimates import Intake
from pilotfix.testbed.inputs import input_of, open_input
from pilotfix.testbed.pipeline import load_node_array
from pilotfix.testbed.radios import check_ports, open_radio


def scan_array(
    session: Session,
    node: str,
    source: str,
    plan: ScanPlan,
    positioner: Positioner | None,
    out: Path,
    force: bool = False,
    progress: Callable[[float], None] | None = None,
) -> ScanSummary:
    """Scan with the node's radio. With no positioner, scan its simulated array instead."""
    session.user(source)
    settings = session.node(node).calibration
    radio: Radio
    if positioner is None:
        world = World(session)
        positioner = chamber = Chamber(world.listener(node), world.users[source].transmitter)
        radio, settings = chamber.radio, None
    elif isinstance(session.node(node).radio, SimSettings):
        raise PilotfixError(
            session.place,
            f"nodes.{node}.radio is simulated, so no positioner turns its array.",
            "Use --positioner simulated.",
        )
    else:
        radio = open_radio(session, node)
    with closing(radio):
        calibration = None
        # A beacon calibrates against the array file, which is yet to be made.
        if settings and (settings.file or settings.splitter):
            settings = settings.model_copy(update={"beacon": None})
            calibration = ReceiverCalibration(session, node, radio.info, None, settings)
        turntable = Turntable(session, source, radio, positioner, calibration, out, force)
        return turntable.run(plan, progress)


def calibrate_receiver(
    session: Session, node: str, settings: CalibrationSettings, out: Path, force: bool = False
) -> tuple[ReceiverResponse, list[Event]]:
    """Measure the receiver's response on the settings' beacon or splitter, and store it."""
    reference = settings.reference
    assert reference is not None
    array = load_node_array(session, node) if settings.beacon else None
    claim_outputs([out], force)
    if gives_estimates(session.node(node).radio):
        return _calibrate_on_estimates(session, node, settings, array, out)
    with closing(open_radio(session, node)) as radio:
        if array:
            check_ports(session, node, radio.info, array.ports)
        calibration = ReceiverCalibration(session, node, radio.info, array, settings)
        listening = Listening(session, radio, [reference])
        listening.hunt = PilotHunt(session, node, {reference: load_pilot(session, reference)})
        if found := _stored(calibration, listening.pilots(reference), radio.info.name, out):
            return found
    raise PilotfixError(
        radio.info.name,
        f"fewer than {settings.pilots} pilots of {reference} were heard.",
        listening.hunt.verdict().text
        if listening.hunt
        else "Check the source with `pilotfix doctor`.",
    )


def _calibrate_on_estimates(
    session: Session, node: str, settings: CalibrationSettings, array: Eadf | None, out: Path
) -> tuple[ReceiverResponse, list[Event]]:
    need, channels = input_of(session, node), getattr(session.node(node).radio, "channels", None)
    intake = Intake(session, node, len(channels) if channels else need.ports)
    calibration = ReceiverCalibration(session, node, intake.info, array, settings)
    source = open_input(need)
    pilots = (
        (estimate.user, estimate)
        for item in source
        if isinstance(item, RawEstimate)
        for estimate in intake.take(item)
        if isinstance(estimate, ChannelEstimate) and estimate.user == settings.reference
    )
    try:
        if found := _stored(calibration, pilots, node, out):
            return found
    finally:
        close_source(source)
    cause = f"its estimates hold fewer than {settings.pilots} usable ones of {settings.reference}."
    raise PilotfixError(node, cause, "Check them with `pilotfix replay`.")


def _stored(
    calibration: ReceiverCalibration,
    pilots: Iterable[tuple[str, ChannelEstimate]],
    place: str,
    out: Path,
) -> tuple[ReceiverResponse, list[Event]] | None:
    """Take pilots until there is a response, and store it. None if they run out first."""
    for user, estimate in pilots:
        events = calibration.feed(user, estimate)
        if calibration.response:
            save_response(calibration.response, out)
            return calibration.response, events
        if events:
            raise PilotfixError(place, "it could not be calibrated.", events[0].text)
    return None
