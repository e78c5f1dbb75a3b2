"""`pilotfix calibrate scan` and `receiver`: the commands that use a radio."""

from collections.abc import Callable, Collection
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from pilotfix.cli.shared import Force, SessionFile, progress_bar
from pilotfix.core.errors import PilotfixError, suggest

commands = typer.Typer()

Sense = Literal["counterclockwise", "clockwise"]
NodeName = Annotated[str | None, typer.Option("--node", help="Needed if there are several.")]


@commands.command()
def scan(
    session_file: SessionFile,
    out: Annotated[Path, typer.Option(metavar="SCAN.csv", help="Continued if it is there.")],
    positioner: Annotated[str, typer.Option(help="manual, simulated or rotctld:HOST:PORT.")],
    node: NodeName = None,
    source: Annotated[
        str | None, typer.Option(help="The user whose pilot the source sends.")
    ] = None,
    azimuth_deg: Annotated[str, typer.Option(help="START:STOP:STEP, or a list.")] = "-180:175:5",
    coelevation_deg: Annotated[str, typer.Option(help="Likewise; 90 is level.")] = "90",
    polarization: Annotated[Literal["V", "H", "V,H"], typer.Option(help="Of the source.")] = "V",
    pilots: Annotated[int, typer.Option(min=1, max=1000, help="Averaged at each stop.")] = 4,
    settle_s: Annotated[float, typer.Option(min=0, max=60, help="Waited after a move.")] = 0.2,
    revisit: Annotated[
        int, typer.Option(min=1, help="Stops between visits to the reference.")
    ] = 24,
    azimuth_sense: Annotated[
        Sense, typer.Option(help="How the source goes round the array as rotctld's azimuth rises.")
    ] = "counterclockwise",
    tilt: Annotated[
        Literal["turntable", "source"] | None, typer.Option(help="What rotctld's elevation raises.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Start again, replacing --out.")] = False,
) -> None:
    """Step through angles, capture pilots and write a chamber scan."""
    from pilotfix.calibration.scans.angles import parse_angles
    from pilotfix.calibration.scans.positioners import ByHand, Positioner, Rotctld
    from pilotfix.session import load_session
    from pilotfix.testbed.bench.calibrate import scan_array
    from pilotfix.testbed.bench.turntable import ScanPlan

    session = load_session(session_file)
    node, source = (
        _chosen(node, session.nodes, "--node"),
        _chosen(source, session.users, "--source"),
    )
    plan = ScanPlan(
        azimuths_deg=parse_angles(azimuth_deg, "--azimuth-deg").tolist(),
        coelevations_deg=parse_angles(coelevation_deg, "--coelevation-deg").tolist(),
        polarizations=polarization.split(","),
        pilots=pilots,
        settle_s=settle_s,
        revisit=revisit,
    )
    kind, _, address = positioner.partition(":")
    with ExitStack() as stack:
        table: Positioner | None = None
        if positioner == "manual":
            table = ByHand(_ask)
        elif kind == "rotctld":
            if tilt is None and set(plan.coelevations_deg) != {90}:
                raise PilotfixError(
                    "--coelevation-deg",
                    "it is not known what the rotator's elevation moves.",
                    "Add --tilt turntable or --tilt source.",
                )
            fixed = None if "," in polarization else polarization
            table = stack.enter_context(closing(Rotctld(address, _ask, azimuth_sense, tilt, fixed)))
        elif positioner != "simulated":
            cure = "Use manual, simulated or rotctld:HOST:PORT."
            raise PilotfixError("--positioner", f"{positioner!r} is not known.", cure)
        progress: Callable[[float], None] = _print_share
        if table is None or (kind == "rotctld" and "," not in polarization):  # nothing is asked
            progress = stack.enter_context(progress_bar("Scanning"))
        try:
            summary = scan_array(session, node, source, plan, table, out, force, progress)
        except (KeyboardInterrupt, EOFError):
            cure = "Every finished stop is saved: run the same command, without --force, to go on."
            raise PilotfixError(out, "the scan was interrupted.", cure) from None
    print(summary)


@commands.command()
def receiver(
    session_file: SessionFile,
    out: Annotated[Path, typer.Option(metavar="RECEIVER.npz", help="The receiver file.")],
    node: NodeName = None,
    splitter: Annotated[str | None, typer.Option(help="The user that a splitter feeds in.")] = None,
    beacon: Annotated[str | None, typer.Option(help="A surveyed user in plain sight.")] = None,
    force: Force = False,
) -> None:
    """Measure each channel's gain, phase, delay and frequency response."""
    import numpy as np

    from pilotfix.session import load_session
    from pilotfix.session.sections.calibration import CalibrationSettings
    from pilotfix.testbed.bench.calibrate import calibrate_receiver

    session = load_session(session_file)
    node = _chosen(node, session.nodes, "--node")
    settings = session.node(node).calibration or CalibrationSettings.model_construct()
    named = {"splitter": splitter, "beacon": beacon} if splitter or beacon else {}
    settings = settings.model_copy(update={"file": None, **named})
    if bool(settings.splitter) == bool(settings.beacon):
        cure = "Give either --splitter USER or --beacon USER."
        raise PilotfixError(session.place, f"{node} needs one source to calibrate on.", cure)
    response, events = calibrate_receiver(session, node, settings, out, force)
    centre = response.at([0])[:, 0]
    shape_db = 20 * np.log10(abs(response.at(np.linspace(*response.band_hz) / response.spacing_hz)))
    print("Port  Gain (dB)  Phase (°)  Delay (ns)  Ripple (dB)")
    for port, gain in enumerate(centre / centre[0]):
        delay_ns = 1e9 * (response.delays_s[port] - response.delays_s[0])
        print(
            f"{port:4}{20 * np.log10(abs(gain)):11.2f}{np.angle(gain, deg=True):11.1f}"
            f"{delay_ns:12.2f}{np.ptp(shape_db[port]):13.2f}"
        )
    for event in events[1:]:  # the first says what the table does
        print(f"Note: {event.text}")
    print(f"Wrote {out}. Name it as nodes.{node}.calibration.file.")


def _chosen(name: str | None, known: Collection[str], flag: str) -> str:
    if name is None and len(known) > 1:
        raise PilotfixError(flag, "the session has several.", f"Name one of: {', '.join(known)}.")
    if name is not None and name not in known:
        raise PilotfixError(flag, f"the session has no {name}.", suggest(name, known))
    return name or next(iter(known))


def _ask(instruction: str) -> None:
    input(f"{instruction}, then press Enter. ")


def _print_share(share: float) -> None:
    print(f"Saved; {share:.0%} done.")
