"""A tracker of your own, against the built-in one: python music_tracker.py OUT"""

import sys
from pathlib import Path

import numpy as np

import pilotfix

AZIMUTHS = np.radians(np.arange(-180, 180, 0.1))


class Music:
    """MUSIC over azimuth with the subcarriers as snapshots, and then the delay in that beam."""

    def __init__(self, link: pilotfix.Link, paths: int = 2) -> None:
        self.link, self.paths = link, paths
        steering = link.array.response(AZIMUTHS, np.pi / 2)[..., 0]  # (azimuths, ports)
        self.steering = steering / np.linalg.norm(steering, axis=1, keepdims=True)

    def update(self, estimate: pilotfix.ChannelEstimate) -> pilotfix.Measurement:
        channel = estimate.channel  # (ports, subcarriers)
        _, vectors = np.linalg.eigh(channel @ channel.conj().T)
        null = np.linalg.norm(self.steering.conj() @ vectors[:, : -self.paths], axis=1)
        dips = np.flatnonzero((null < np.roll(null, 1)) & (null <= np.roll(null, -1)))
        found = dips[np.argsort(null[dips])[: self.paths]]

        # The strongest of those paths is taken for the direct one.
        signals = np.linalg.lstsq(self.steering[found].T, channel)[0]  # (paths, subcarriers)
        direct = np.linalg.norm(signals, axis=1).argmax()
        hertz = estimate.subcarriers * estimate.subcarrier_spacing_hz
        delays_s = estimate.delay_s + np.linspace(-0.5, 0.5, 201) / np.ptp(hertz)
        profile = np.exp(2j * np.pi * np.outer(delays_s, hertz)) @ signals[direct]
        return self.link.measurement(
            estimate,
            azimuth=AZIMUTHS[found[direct]],
            sigma_azimuth=np.radians(0.5),
            delay_s=delays_s[np.abs(profile).argmax()],
            sigma_delay_s=0.5e-9,
        )


def main(out: Path) -> None:
    site = pilotfix.load_session(Path(__file__).with_name("session.yaml"))
    recording = pilotfix.simulate(site, out / "recording", force=True)
    session = pilotfix.load_session(recording / "session.yaml")
    for name, tracker in (("built-in", None), ("music", Music)):
        result = pilotfix.replay(session, out / name, tracker=tracker, force=True)
        figures = pilotfix.score(result, recording / "truth.csv")
        print(f"{name}: {figures['position_rmse_m']:.3f} m")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example"))
