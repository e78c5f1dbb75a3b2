"""The Python API for notebooks and scripts (docs/api.md). Import these names from `pilotfix`."""

from pilotfix.api.jobs import (
    calibrate_walk,
    channel_estimates,
    fit_array,
    fuse,
    read_measurements,
    read_results,
    refine,
    replay,
    simulate,
)
from pilotfix.api.tracker import Tracker
from pilotfix.calibration.array_file import load_array
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import (
    Block,
    ClockOffset,
    Event,
    Fix,
    Measurement,
    Pose,
    RawEstimate,
    Residual,
)
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.protocol import Link
from pilotfix.session import load_session
from pilotfix.sources.protocol import Input
from pilotfix.testbed.offline.scoring import report, score

__all__ = [
    "Block",
    "ChannelEstimate",
    "ClockOffset",
    "Event",
    "Fix",
    "Input",
    "Link",
    "Measurement",
    "PilotfixError",
    "Pose",
    "RawEstimate",
    "Residual",
    "Tracker",
    "calibrate_walk",
    "channel_estimates",
    "fit_array",
    "fuse",
    "load_array",
    "load_session",
    "read_measurements",
    "read_results",
    "refine",
    "replay",
    "report",
    "score",
    "simulate",
]
