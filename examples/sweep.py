"""A sweep over any key of the session, here the user's power: python sweep.py OUT"""

import sys
from pathlib import Path

import numpy as np

import pilotfix

SITE = Path(__file__).with_name("session.yaml")


def main(out: Path) -> None:
    for power_dbm in (-40, -30, -20):
        site = pilotfix.load_session(SITE, {"simulation.users.walker.power_dbm": power_dbm})
        recording = pilotfix.simulate(site, out / "recording", force=True)
        session = pilotfix.load_session(recording / "session.yaml")
        result = pilotfix.replay(session, out / f"{power_dbm}dBm", force=True)
        snr_db = np.median(pilotfix.read_results(result)["measurements"]["snr_db"])
        figures = pilotfix.score(result, recording / "truth.csv")
        print(f"{power_dbm} dBm: {snr_db:.0f} dB SNR, {figures['position_rmse_m']:.3f} m")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example"))
