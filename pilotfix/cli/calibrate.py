"""`pilotfix calibrate`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pilotfix.cli.shared import Force

if TYPE_CHECKING:
    from pilotfix.testbed.array_files import Verdict

commands = typer.Typer(no_args_is_help=True, help="Calibrate arrays and receivers.")

OutArray = Annotated[Path, typer.Option("--out", metavar="ARRAY.npz", help="The array file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")]
Frequency = Annotated[
    float | None, typer.Option("--frequency-hz", help="Which frequency, if a file has several.")
]


@commands.command()
def fit(
    scans: Annotated[list[Path], typer.Argument(metavar="SCAN...", help="Chamber scans (CSV).")],
    out: OutArray,
    frequency_hz: Frequency = None,
    tolerance: Annotated[
        float,
        typer.Option(min=0, max=0.5, help="RMS share of the response to give up for fewer modes."),
    ] = 0.001,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Fit an array file to chamber scans."""
    from pilotfix.testbed.array_files import fit_array

    _show(fit_array(scans, out, frequency_hz, tolerance, force), as_json)


@commands.command()
def check(
    array: Annotated[Path, typer.Argument(metavar="ARRAY.npz", help="The array file.")],
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="A scan it was not fitted to.")],
    as_json: AsJson = False,
) -> None:
    """Find the directions of an independent scan, and report the errors."""
    from pilotfix.testbed.array_files import check_array

    _show(check_array(array, scan), as_json)


def _show(verdict: "Verdict", as_json: bool) -> None:
    if as_json:
        print(json.dumps(verdict.figures | {"findings": verdict.findings}, indent=1))
        return
    for label, text in verdict.summary():
        print(f"{label:<20}{text}")
    for finding in verdict.findings:
        print(f"Note: {finding}")
