"""`pilotfix demo`, `init`, `plan`, `simulate` and `evaluate`."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Literal

import typer

from pilotfix.cli.shared import Force, OutFolder, SessionFile, progress_bar
from pilotfix.core.errors import PilotfixError
from pilotfix.testbed.templates import descriptions

commands = typer.Typer()


@commands.command()
def demo(
    scene: Annotated[
        Literal["madrid", "indoor", "walk"],
        typer.Argument(
            metavar="[SCENE]",
            help="madrid, a drive; indoor, a walk in a room; walk, one with no survey.",
        ),
    ] = "madrid",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where results go.", show_default="pilotfix-demo"),
    ] = None,
    dashboard: Annotated[
        int | None,
        typer.Option(metavar="PORT", min=0, max=65535, help="Watch it live on this port."),
    ] = None,
    force: Force = False,
) -> None:
    """Track a simulated drive or walk from IQ, or calibrate unsurveyed nodes from a walk."""
    from pilotfix.testbed.offline import demo
    from pilotfix.views.dashboard.server import Dashboard

    what, label, run = {
        "madrid": ("a drive through Madrid", "Driving", demo.run_drive),
        "indoor": ("a walk in a room", "Walking", demo.run_walk),
        "walk": ("a walk past unsurveyed nodes", "Calibrating", demo.run_calibration),
    }[scene]
    if scene == "walk" and dashboard is not None:
        cause = "a calibration has no live track to show."
        raise PilotfixError("--dashboard", cause, "Leave it out, or watch `pilotfix demo indoor`.")
    print(f"Simulating {what}.", flush=True)
    out = out or demo.free_folder()
    with ExitStack() as shown:
        with demo.prepared_demo(scene, out, force) as (session, stage):
            if dashboard is None:
                with progress_bar(label) as progress:
                    summary = run(session, stage, force, progress)
            else:
                board = shown.enter_context(Dashboard(session, dashboard))
                print(f"The dashboard is at {board.url}", flush=True)
                summary = run(session, stage, force, show=demo.LiveShow(session, board.offer))
                board.end()
        print(summary)
        if dashboard is not None and sys.stdin.isatty():
            input("Press Enter to close the dashboard.")


@commands.command(epilog="\n\n".join(f"{name}: {text}" for name, text in descriptions().items()))
def init(
    template: Annotated[str, typer.Argument(metavar="TEMPLATE", help="One of those below.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where session.yaml goes.")],
    force: Force = False,
) -> None:
    """Start a session file from a template."""
    from pilotfix.testbed.offline.simulate import init

    print(f"Wrote {init(template, folder, force).path}. Its first lines say what to do next.")


@commands.command()
def plan(
    session: SessionFile,
    out: OutFolder,
    user: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Whose pilot.", show_default="the first but a beacon"),
    ] = None,
    height_m: Annotated[
        float | None, typer.Option(help="The height of the maps.", show_default="the user's")
    ] = None,
    step_m: Annotated[
        float | None, typer.Option(help="A cell's width.", show_default="for up to 3000 cells")
    ] = None,
    force: Force = False,
) -> None:
    """Map the nodes in sight and the bound on position, and find where a further node helps."""
    from pilotfix.session import load_session
    from pilotfix.testbed.offline.plan.job import plan

    loaded = load_session(session)
    with progress_bar("Planning") as progress:
        found = plan(
            loaded, out, force, user=user, height_m=height_m, step_m=step_m, progress=progress
        )
    print(found)


@commands.command()
def simulate(
    session: SessionFile,
    out: OutFolder,
    unbroken: Annotated[
        bool, typer.Option("--unbroken", help="Keep the quiet time between pilots too.")
    ] = False,
    save_paths: Annotated[
        bool, typer.Option("--save-paths", help="Keep the traced paths, to use them again.")
    ] = False,
    force: Force = False,
) -> None:
    """Record the session's simulated world as SigMF, with its ground truth."""
    from pilotfix.session import load_session
    from pilotfix.testbed.offline.simulate import simulate

    loaded = load_session(session)
    with progress_bar("Simulating") as progress:
        recording = simulate(
            loaded, out, force, unbroken=unbroken, save_paths=save_paths, progress=progress
        )
    print(recording)


@commands.command()
def evaluate(
    out: OutFolder,
    campaign: Annotated[
        Path | None,
        typer.Argument(metavar="[CAMPAIGN]", help="A campaign file; without one, the article's."),
    ] = None,
    routes: Annotated[
        int | None, typer.Option(min=1, max=100_000, help="How many routes.", show_default="15")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes.", show_default="one a core")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.")
    ] = None,
    page: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Fill the tables of docs/article.md.")
    ] = None,
    fuse_again: Annotated[
        bool, typer.Option("--fuse-again", help="Keep the measurements, but redo the fusion.")
    ] = False,
    force: Force = False,
) -> None:
    """Run a Monte Carlo campaign over routes and settings, or go on with one that was stopped."""
    from pilotfix.testbed.campaign.article.campaign import article_campaign
    from pilotfix.testbed.campaign.article.page import check_page, fill_page
    from pilotfix.testbed.campaign.campaign_file import load_campaign
    from pilotfix.testbed.campaign.evaluate import evaluate

    if page and campaign:
        raise PilotfixError("--page", "this is for the article's campaign.", "Leave it out.")
    if workers and scheduler:
        raise PilotfixError("--workers", "a cluster has its own workers.", "Leave it out.")
    if page:
        check_page(page)
    plan = load_campaign(campaign, routes) if campaign else article_campaign(routes)
    with progress_bar(f"{len(plan.trials)} trials") as progress:
        outcome = evaluate(
            plan,
            out,
            force,
            workers=workers,
            scheduler=scheduler,
            fuse_again=fuse_again,
            progress=progress,
        )
    if page:
        fill_page(page, outcome.results)
    print(f"{outcome}\nResults are in {out}.")
