"""`pilotfix calibrate`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from pilotfix.cli import calibrate_capture
from pilotfix.cli.calibrate_capture import Sense
from pilotfix.cli.shared import Force, OutFolder, SessionFile, Strict, progress_bar
from pilotfix.core.errors import PilotfixError

if TYPE_CHECKING:
    from pilotfix.calibration.fit.verdict import Verdict

commands = typer.Typer(no_args_is_help=True, help="Calibrate arrays and receivers.")
commands.add_typer(calibrate_capture.commands)

OutArray = Annotated[Path, typer.Option("--out", metavar="ARRAY.npz", help="The array file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")]
Frequency = Annotated[
    float | None, typer.Option("--frequency-hz", help="Which frequency, if a file has several.")
]


@commands.command()
def walk(
    session: SessionFile, out: OutFolder, force: Force = False, strict: Strict = False
) -> None:
    """Learn the nodes' places and their arrays' patterns from a recorded walk."""
    from pilotfix.session import load_session
    from pilotfix.testbed.offline.walk.job import calibrate_walk, describe

    with progress_bar("Calibrating") as progress:
        summary = calibrate_walk(load_session(session), out, force, progress)
    print(describe(summary))
    if strict:
        summary.refuse_problems()


@commands.command()
def fit(
    scans: Annotated[list[Path], typer.Argument(metavar="SCAN...", help="Chamber scans.")],
    out: OutArray,
    frequency_hz: Frequency = None,
    tolerance: Annotated[
        float,
        typer.Option(min=0, max=0.5, help="RMS share of the response to give up for fewer modes."),
    ] = 0.001,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Fit an array file to chamber scans. Its report, ARRAY.html, goes beside it."""
    from pilotfix.testbed.bench.array_files import fit_array

    _show(fit_array(scans, out, frequency_hz, tolerance, force), as_json, out)


@commands.command()
def check(
    array: Annotated[Path, typer.Argument(metavar="ARRAY.npz", help="The array file.")],
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="A scan it was not fitted to.")],
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a report.")
    ] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Find the directions of an independent scan, and report the errors."""
    from pilotfix.testbed.bench.array_files import check_array

    _show(check_array(array, scan, report, force), as_json)


@commands.command()
def model(
    geometry: Annotated[
        str,
        typer.Argument(
            metavar="GEOMETRY", help="line:N, circle:N, grid:COLUMNSxROWS, or a CSV of x_m,y_m,z_m."
        ),
    ],
    out: OutArray,
    carrier_hz: Annotated[float, typer.Option(min=1e5, max=1e13, help="In use, such as 3.5e9.")],
    spacing_m: Annotated[
        float | None, typer.Option(help="Between neighbours; by default half a wavelength.")
    ] = None,
    azimuth_deg: Annotated[
        str | None, typer.Option(metavar="FROM:TO", help="By default all, or -90:90 if flat.")
    ] = None,
    coelevation_deg: Annotated[
        str | None, typer.Option(metavar="FROM:TO", help="By default 30:150, or 90 for a line.")
    ] = None,
    model_error: Annotated[
        float, typer.Option(min=0, max=1, help="How far the built array may be off, as a share.")
    ] = 0.1,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Make an array file from ideal geometry, for want of a chamber."""
    from pilotfix.calibration.ideal import ideal_array, parse_geometry
    from pilotfix.calibration.scans.angles import parse_range
    from pilotfix.testbed.bench.array_files import save_model

    array = ideal_array(
        parse_geometry(geometry, carrier_hz, spacing_m),
        carrier_hz,
        parse_range(azimuth_deg, "--azimuth-deg", -360, 360) if azimuth_deg else None,
        parse_range(coelevation_deg, "--coelevation-deg", 0, 180) if coelevation_deg else None,
        model_error,
    )
    _show(save_model(array, out, force), as_json, out)


@commands.command("import")
def import_(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Tables, arrays, Touchstone files or far-field patterns."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="SCAN.csv", help="The chamber scan to write.")],
    frequency_hz: Frequency = None,
    azimuth_sense: Annotated[
        Sense | None, typer.Option(help="How the source goes round the array, seen from above.")
    ] = None,
    polarization: Annotated[
        Literal["V", "H"] | None, typer.Option(help="If the files do not name it.")
    ] = None,
    conjugate: Annotated[
        bool, typer.Option("--conjugate", help="In the files a delay raises the phase.")
    ] = False,
    column: Annotated[
        list[str] | None, typer.Option(metavar="NAME=HEADER", help="Tables: a column's own header.")
    ] = None,
    axis: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=VALUES]", help="Arrays: each axis in turn.")
    ] = None,
    variable: Annotated[str | None, typer.Option(help="Arrays: which is the response.")] = None,
    names: Annotated[
        str | None,
        typer.Option(help="Tables, Touchstone: the files' names, as 'rx{port}_az{azimuth_deg}'."),
    ] = None,
    source_port: Annotated[
        int | None, typer.Option(min=1, help="Touchstone: the source antenna's port.")
    ] = None,
    phase_reference: Annotated[
        Literal["common", "element"] | None, typer.Option(help="Patterns: their origin.")
    ] = None,
    positions: Annotated[Path | None, typer.Option(help="Patterns: the elements' places.")] = None,
    sets: Annotated[
        str | None, typer.Option(help="Patterns: which of a file's sets, such as 2 or 1,2,3.")
    ] = None,
    force: Force = False,
) -> None:
    """Turn other tools' files into a chamber scan."""
    from pilotfix.calibration.scans.importers import Hints, import_scan
    from pilotfix.calibration.scans.importers.names import sorted_as_text
    from pilotfix.calibration.scans.scan_file import write_scan
    from pilotfix.testbed.bench.array_files import claim_new_files

    columns = dict(pair.partition("=")[::2] for pair in column or ())
    if not all(columns.values()):
        raise PilotfixError("--column", "a header is missing.", "Write it as azimuth_deg=Angle.")
    hints = Hints(
        frequency_hz=frequency_hz,
        azimuth_sense=azimuth_sense,
        polarization=polarization,
        conjugate=conjugate,
        columns=columns,
        axes=axis or (),
        variable=variable,
        names=names,
        source_port=source_port,
        phase_reference=phase_reference,
        positions=positions,
        sets=sets,
    )
    scan = import_scan(files, hints)
    claim_new_files([out], files, force)
    write_scan(scan, out)
    at = f" at {scan.carrier_hz / 1e6:g} MHz" if scan.carrier_hz else ""
    print(
        f"Wrote {out}: {len(scan.values)} captures of {scan.ports} port{'s' * (scan.ports > 1)}, "
        f"polarisation {' and '.join(scan.polarizations)}{at}."
    )
    if not names and scan.ports >= len(files) and sorted_as_text(files):
        order = ", ".join(path.name for path in files)
        print(f"Note: the ports follow the files' order, which is not their numbers': {order}.")


def _show(verdict: "Verdict", as_json: bool, written: Path | None = None) -> None:
    from pilotfix.testbed.bench.array_files import report_path

    if as_json:
        print(json.dumps(verdict.figures | {"findings": verdict.findings}, indent=1))
        return
    for label, text in verdict.summary():
        print(f"{label:<20}{text}")
    for finding in verdict.findings:
        print(f"Note: {finding}")
    if written:
        print(f"Wrote {written} and {report_path(written)}.")
