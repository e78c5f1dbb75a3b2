"""A filter of your own, against the built-in one: python bearing_filter.py OUT"""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import pilotfix


class Bearings:
    """Crosses each pilot's bearings by least squares. It needs no clocks, and has no memory."""

    def __init__(self, session, sigma_deg: float = 0.5) -> None:
        self.session, self.sigma = session, np.radians(sigma_deg)
        self.reference = session.fusion.reference or next(iter(session.nodes))

    def update(self, measurements: Sequence[pilotfix.Measurement]) -> Iterator[pilotfix.Fix]:
        timed = next((each for each in measurements if each.node == self.reference), None)
        seen = [each for each in measurements if each.azimuth is not None]
        if timed is None or len(seen) < 2:
            return
        nodes = np.array([self.session.nodes[each.node].position_m[:2] for each in seen])
        azimuths = np.array([each.azimuth for each in seen])

        # The user p lies on each line: normal · p = normal · node, to within sigma × distance.
        normals = np.column_stack([-np.sin(azimuths), np.cos(azimuths)])
        offsets = (normals * nodes).sum(axis=1)
        rough = np.linalg.lstsq(normals, offsets)[0]
        weights = (self.sigma * np.linalg.norm(nodes - rough, axis=1)) ** -2
        covariance = np.linalg.pinv(normals.T * weights @ normals)
        x, y = covariance @ normals.T @ (weights * offsets)
        yield pilotfix.Fix(
            time_ps=timed.time_ps,
            user=timed.user,
            position_m=(x, y, self.session.users[timed.user].height_m or 0.0),
            sigma_m=(*np.sqrt(np.diag(covariance)), 0.0),
            nodes=len(seen),
        )


def main(out: Path) -> None:
    site = pilotfix.load_session(Path(__file__).with_name("session.yaml"))
    recording = pilotfix.simulate(site, out / "recording", force=True)
    session = pilotfix.load_session(recording / "session.yaml")
    for name, method in (("built-in", None), ("bearings", Bearings)):
        result = pilotfix.replay(session, out / name, filter=method, force=True)
        figures = pilotfix.score(result, recording / "truth.csv")
        print(f"{name}: {figures['position_rmse_m']:.3f} m")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example"))
