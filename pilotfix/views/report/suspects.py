"""Which node the table of nodes points at (docs/report.md).

This only guides the eye. Naming a cause is the diagnosis's work, so its findings come first.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Event
from pilotfix.evaluation.result_files import POSE, pose_change
from pilotfix.views.report.estimated import surveyed_pose
from pilotfix.views.report.results import RESIDUAL_KINDS, Results
from pilotfix.views.report.series import pooled

_FAR_SIGMAS = 3.0  # of the survey
_STANDS_OUT = 2.0  # times the residual of every other node
_FEWEST_RESIDUALS = 20  # for a median that can be compared


def suspects(results: Results, problems: Sequence[Event]) -> dict[str, str]:
    """By node, why to look at it, the likeliest first. A healthy run has none."""
    named = [
        (e.source, f"problem: {e.kind}") for e in problems if e.source in results.session.nodes
    ]
    reasons: dict[str, list[str]] = {}
    # One wrong node disturbs the others, so once it is named they are not judged.
    for node, reason in named or [*_moved_far(results), *_fits_worst(results)]:
        reasons.setdefault(node, []).append(reason)
    return {node: "; ".join(texts) for node, texts in reasons.items()}


def residual_sizes(results: Results, node: str, column: str) -> Floats:
    """Of the pilots that the fusion judged to be in sight."""
    links = results.residuals.get(node, {}).values()
    sizes = abs(pooled(links, column)[pooled(links, "direct_probability") > 0.5])
    return np.asarray(sizes[np.isfinite(sizes)])


def _moved_far(results: Results) -> Iterator[tuple[str, str]]:
    """The node whose estimate is farthest from its survey."""
    moves = []
    for name, node in results.session.nodes.items():
        if name in results.poses:
            given, sigmas = surveyed_pose(node)
            change = abs(pose_change(results.poses[name][0], given))
            in_sigmas = change / np.where(sigmas > 0, sigmas, np.inf)
            moves.append((in_sigmas.max(), name, POSE[in_sigmas.argmax()].partition("_")[0]))
    size, name, part = max(moves, default=(0.0, "", ""))
    if size > _FAR_SIGMAS:
        yield name, f"{part} is {size:.1f}σ off its survey"


def _fits_worst(results: Results) -> Iterator[tuple[str, str]]:
    """By medians: an RMS is ruled by a few echoes, and so points at the node nearest a wall."""
    for column, (kind, _) in RESIDUAL_KINDS.items():
        sizes = {node: residual_sizes(results, node, column) for node in results.session.nodes}
        medians = sorted((np.median(s), n) for n, s in sizes.items() if len(s) >= _FEWEST_RESIDUALS)
        if len(medians) > 2 and medians[-1][0] > _STANDS_OUT * medians[-2][0]:
            yield medians[-1][1], f"{kind} fits worst by far"
