"""`pilotfix score`, `report` and `export`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from pilotfix.cli.shared import Force, OutFolder
from pilotfix.core.errors import PilotfixError

commands = typer.Typer()


def _matching(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Matching the truth")


_TRUTH = "Ground truth: a table, TUM, Motive, Vicon, RTKLIB, NMEA, GPX or a ROS bag."

Result = Annotated[Path, typer.Argument(metavar="RESULT", help="A result folder.")]
Truth = Annotated[Path | None, typer.Option(metavar="FILE", help=_TRUTH)]
OtherSession = Annotated[
    Path | None, typer.Option(metavar="FILE", help="In place of the one that made the result.")
]
Align = Annotated[str | None, _matching("time,frame,lever", "Estimate these from the track.")]
Lag = Annotated[float | None, _matching("S", "The truth's time minus the result's.")]
LeverArm = Annotated[
    str | None, _matching("X,Y,Z", "From the truth's point to the antenna: forward, left, up.")
]
User = Annotated[str | None, _matching("NAME", "Whose path the truth is.")]
MaxGap = Annotated[float | None, _matching("S", "Interpolate over at most this long.")]
Settle = Annotated[float | None, _matching("S", "Leave out this much at the start. Default: 3.")]
Body = Annotated[
    str | None, _matching("NAME", "The rigid body, marker, topic or tf:FRAME to read.")
]
Axes = Annotated[
    str | None, _matching("X,Y,Z", "The result's axes by the truth's: x,-z,y for Y up.")
]
Unit = Annotated[str | None, _matching("m|cm|mm|ft|in", "Of the truth's lengths.")]


@commands.command()
def score(
    result: Result,
    truth: Annotated[Path, typer.Argument(metavar="TRUTH", help=_TRUTH)],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    session: OtherSession = None,
    align: Align = None,
    lag_s: Lag = None,
    lever_arm_m: LeverArm = None,
    user: User = None,
    max_gap_s: MaxGap = None,
    settle_s: Settle = None,
    body: Body = None,
    axes: Axes = None,
    unit: Unit = None,
) -> None:
    """Compare a result with ground truth."""
    from pilotfix.evaluation.summary import as_data, as_text
    from pilotfix.testbed.offline.scoring import scored

    options = _options(session, align, lag_s, lever_arm_m, user, max_gap_s, settle_s)
    options |= {"body": body, "axes": axes, "unit": unit}
    found = scored(result, truth, **options)
    print(json.dumps(as_data(found), indent=1) if as_json else as_text(found))


@commands.command()
def report(
    result: Result,
    truth: Truth = None,
    session: OtherSession = None,
    align: Align = None,
    lag_s: Lag = None,
    lever_arm_m: LeverArm = None,
    user: User = None,
    max_gap_s: MaxGap = None,
    settle_s: Settle = None,
    body: Body = None,
    axes: Axes = None,
    unit: Unit = None,
) -> None:
    """Write a result folder's report.html again, also after a crash."""
    from pilotfix.testbed.offline import scoring

    options = _options(session, align, lag_s, lever_arm_m, user, max_gap_s, settle_s)
    options |= {"body": body, "axes": axes, "unit": unit}
    print(f"Open {scoring.report(result, truth, **options)}.")


@commands.command()
def export(
    result: Result,
    out: OutFolder,
    truth: Truth = None,
    session: OtherSession = None,
    force: Force = False,
    align: Align = None,
    lag_s: Lag = None,
    lever_arm_m: LeverArm = None,
    user: User = None,
    max_gap_s: MaxGap = None,
    settle_s: Settle = None,
    body: Body = None,
    axes: Axes = None,
    unit: Unit = None,
) -> None:
    """Write a result's tracks as TUM and a ROS bag, and with latitudes as GeoJSON, GPX and CSV."""
    from pilotfix.testbed.offline import scoring

    options = _options(session, align, lag_s, lever_arm_m, user, max_gap_s, settle_s)
    options |= {"body": body, "axes": axes, "unit": unit}
    paths = scoring.export(result, out, truth, force=force, **options)
    print("\n".join(f"Wrote {path}" for path in paths))
    if not any(path.suffix == ".mcap" for path in paths):
        print("A ROS bag needs: pip install 'pilotfix[ros]'.")
    if not any(path.suffix == ".gpx" for path in paths):
        print("GeoJSON and GPX need site.latitude_deg and longitude_deg in the session.")


def _options(
    session: Path | None,
    align: str | None,
    lag_s: float | None,
    lever_arm_m: str | None,
    user: str | None,
    max_gap_s: float | None,
    settle_s: float | None,
) -> dict[str, Any]:
    try:
        lever = (
            None if lever_arm_m is None else [float(x) for x in lever_arm_m.strip("[] ").split(",")]
        )
    except ValueError:
        raise PilotfixError("--lever-arm-m", "this is not three numbers.", "Give X,Y,Z.") from None
    return {
        "session": session,
        "align": align,
        "lag_s": lag_s,
        "lever_arm_m": lever,
        "user": user,
        "max_gap_s": max_gap_s,
        "settle_s": settle_s,
    }
