"""`pilotfix replay`."""

import typer

from pilotfix.cli.shared import Force, OutFolder, SessionFile, Strict, lasting, progress_bar

commands = typer.Typer()


@commands.command()
def replay(
    session_file: SessionFile, out: OutFolder, force: Force = False, strict: Strict = False
) -> None:
    """Turn recorded samples or channel estimates into tracks and clock offsets."""
    with lasting():
        from pilotfix.session import load_session
        from pilotfix.testbed.offline import replay as job

    session = load_session(session_file)
    with progress_bar("Replaying") as progress:
        summary = job.replay(session, out, force, progress=progress)
    print(summary)
    if strict:
        summary.refuse_problems()
