"""Locate radio transmitters and synchronise clocks with SDR antenna arrays.

The names in `__all__` are the public API (docs/api.md). Every submodule is internal.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pilotfix.api import (
        Block,
        ChannelEstimate,
        ClockOffset,
        Event,
        Fix,
        Input,
        Link,
        Measurement,
        PilotfixError,
        Pose,
        RawEstimate,
        Residual,
        Tracker,
        calibrate_walk,
        channel_estimates,
        fit_array,
        fuse,
        load_array,
        load_session,
        read_measurements,
        read_results,
        refine,
        replay,
        report,
        score,
        simulate,
    )

__version__ = "0.2.0"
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


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `pilotfix --help` does not wait for NumPy and Numba.
    if name not in __all__:
        raise AttributeError(f"module 'pilotfix' has no attribute {name!r}")
    from pilotfix import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
