"""`pilotfix transmit`, `emulate` and `doctor`."""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from pilotfix.cli.shared import Force, OutFolder, SessionFile
from pilotfix.core.errors import PilotfixError

commands = typer.Typer()

Duration = Annotated[
    float,
    typer.Option("--duration", metavar="S", min=0, help="Stop after this.", show_default=False),
]


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Collects the signals to end, so that none can break into the work of stopping."""
    received: list[int] = []
    numbers = [n for n in signal.Signals if n.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")]
    handlers = {n: signal.signal(n, lambda number, _: received.append(number)) for n in numbers}
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@commands.command()
def transmit(
    session: SessionFile,
    user: Annotated[str, typer.Argument(metavar="USER", help="Whose pilot and radio to use.")],
    frequency_hz: Annotated[float, typer.Option(help="The session's carrier, to confirm it.")],
    gain_db: Annotated[float, typer.Option(help="In the radio's own terms: start at its lowest.")],
    duration: Duration = math.inf,
) -> None:
    """Send a user's pilot until Ctrl-C. You must be allowed to use the band."""
    from pilotfix.session import load_session
    from pilotfix.testbed.bench.transmit import transmit

    loaded, until = load_session(session), math.inf
    with _stop_requests() as stop, closing(transmit(loaded, user, frequency_hz, gain_db)) as steps:
        for event in steps:
            if event:
                print(f"{event.source}: {event.text}", flush=True)
                if event.kind == "start":
                    until = time.monotonic() + duration
            if stop or time.monotonic() >= until:
                break
    print("The transmitter has stopped.")


@commands.command()
def emulate(
    session: SessionFile,
    out: OutFolder,
    port: Annotated[
        int, typer.Option(min=0, max=64000, help="The first node's; 0 takes any free ones.")
    ] = 30431,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="Slow time down to the slowest reader.")
    ] = False,
    random_phases: Annotated[
        bool, typer.Option("--random-phases", help="New FMComms5 chip phases at each tuning.")
    ] = False,
    duration: Duration = math.inf,
    force: Force = False,
) -> None:
    """Serve the simulated nodes as radios on loopback, and write a session that uses them."""
    from pilotfix.session import load_session
    from pilotfix.sim.emulator import Air
    from pilotfix.testbed.bench.emulate import Emulation

    with Emulation(load_session(session), Air(lockstep), port, random_phases) as emulation:
        copy = emulation.write_session(out, force)
        with _stop_requests() as stop:
            for node in emulation.radios:
                print(f"{node}: {emulation.describe(node)}")
            print(f"Ready; Ctrl-C stops. Next: pilotfix run {copy} --out DIR", flush=True)
            until = time.monotonic() + duration
            while not stop and time.monotonic() < until:
                time.sleep(0.1)


@commands.command()
def doctor(
    session: Annotated[
        Path | None, typer.Argument(metavar="[SESSION]", help="Also listen with its radios.")
    ] = None,
    node: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this node; may be repeated.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", min=0, help="Listen this long, not six periods.")
    ] = None,
) -> None:
    """Check the radio libraries, and each channel's level and pilot, and the nodes' phases."""
    from pilotfix.radio.libraries import check_libraries

    libraries = check_libraries()
    for library in libraries:
        print(f"{library.name:<11}{library.state}")
    if session is None:
        raise typer.Exit(any(library.broken for library in libraries))

    from pilotfix.session import load_session
    from pilotfix.testbed.bench.doctor import examine
    from pilotfix.testbed.bench.phase_check import compare_phases

    loaded, sound, hearing = load_session(session), True, []
    for name in node or loaded.nodes:
        try:
            found = examine(loaded, name, duration)
        except PilotfixError as error:
            print(f"\n{name}: {error}")
            sound = False
        else:
            print(f"\n{name}: {found}")
            sound &= not found.problems
            hearing += [name] * bool(found.pilots)
    if len(hearing) > 1:
        print(f"\n{compare_phases(loaded, hearing, duration)}")
    raise typer.Exit(not sound)
