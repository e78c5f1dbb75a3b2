"""From the settings of a simulated array, receiver or clock to its model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.session.sections.simulation import ArraySettings, ClockSettings, FrontEndSettings
from pilotfix.sim.hardware import arrays
from pilotfix.sim.hardware.frontend import FrontEnd
from pilotfix.sim.hardware.synthesiser import Retune, Synthesiser
from pilotfix.sim.seeds import derive_seed, generator
from pilotfix.sim.world.clocks import ARTICLE_SKEW_WALK, Clock

THERMAL_NOISE_DBM_HZ = -174.0

# For each kind of clock: the offset's standard deviation, the skew's mean and standard deviation,
# and its walk. The first three are the article's; the others are like an SDR's own TCXO.
_CLOCKS = {
    "user": (100e-6, 25e-6, 30e-6, ARTICLE_SKEW_WALK),
    "synchronized": (0.0, 0.0, 0.0, 0.0),
    "phase-locked": (100e-6, 0.0, 0.0, 0.0),
    "free-running": (100e-6, 0.0, 2e-6, 2e-9),
    "cell": (0.0, 0.0, 2e-6, 2e-9),
}
_LARGEST_SKEW = 90e-6  # of those drawn, so that they stay within a receiver's usual search


def designed_array(settings: ArraySettings) -> arrays.ArrayModel:
    """As it was meant to be, with no errors."""
    given: dict[str, Any] = settings.model_dump(
        include={"element", "dual_polarized"}, exclude_none=True
    )
    columns, rows, spacing = settings.columns, settings.rows, settings.spacing_wavelengths
    match settings.shape:
        case "cylinder":
            ideal = arrays.cylinder(columns or 5, rows or 2, spacing, **given)
        case "planar":
            ideal = arrays.planar(columns or 2, rows or 2, spacing, **given)
        case "line":
            ideal = arrays.line(columns or 4, spacing, **given)
        case "circle":
            ideal = arrays.circle(columns or 4, spacing, **given)
    return ideal


def build_array(settings: ArraySettings) -> arrays.ArrayModel:
    ideal, coupling = designed_array(settings), _amplitude(settings.coupling_db)
    if settings.displacement_wavelengths:
        ideal = ideal.displaced(settings.seed, settings.displacement_wavelengths)
    if settings.ripple_deg:
        ideal = ideal.with_ripple(settings.seed, settings.ripple_deg)
    built = ideal.with_errors(
        settings.seed, coupling, settings.gain_error_db, settings.phase_error_deg
    )
    feeds = generator(settings.seed, "feeds").normal(0, 1e-9 * settings.delay_error_ns, built.ports)
    return replace(built, wideband=settings.wideband, feed_delays_s=feeds - feeds.mean())


def build_front_end(
    settings: FrontEndSettings,
    ports: int,
    sample_rate_hz: float,
    interference_mw: Complexes | None,
    seed: int,
) -> FrontEnd:
    """`interference_mw` is the covariance within the sampled band, (ports, ports)."""
    noise_dbm = THERMAL_NOISE_DBM_HZ + settings.noise_figure_db + 10 * math.log10(sample_rate_hz)
    phases = np.exp(1j * generator(seed, "faults").uniform(0, math.tau, (2, ports)))
    full_scale_mw = 10 ** (settings.full_scale_dbm / 10)
    return FrontEnd(
        noise=_amplitude(noise_dbm - settings.full_scale_dbm),
        interference=None if interference_mw is None else interference_mw / full_scale_mw,
        image=_amplitude(settings.image_db) * phases[0],
        dc=_amplitude(settings.dc_db) * phases[1],
        bits=settings.bits,
    )


def build_synthesiser(settings: FrontEndSettings, seed: int) -> Synthesiser:
    return Synthesiser(
        math.radians(settings.phase_noise_deg),
        math.radians(settings.phase_walk_deg),
        [Retune(each.time_s, each.announced, each.ports) for each in settings.retunes],
        derive_seed(seed, "synthesiser"),
    )


def build_clock(kind: str, settings: ClockSettings, seed: int) -> Clock:
    offset_spread, mean_skew, skew_spread, walk = _CLOCKS[kind]
    random = generator(seed, "clock")
    offset = random.normal(0, offset_spread)
    skew = min(max(random.normal(mean_skew, skew_spread), -_LARGEST_SKEW), _LARGEST_SKEW)
    return Clock(
        offset if settings.offset_s is None else settings.offset_s,
        skew if settings.skew_ppm is None else settings.skew_ppm * 1e-6,
        walk if settings.skew_walk_ppm is None else settings.skew_walk_ppm * 1e-6,
        derive_seed(seed, "walk"),
        settings.offset_walk_ns * 1e-9,
    )


def _amplitude(level_db: float | None) -> float:
    return 0.0 if level_db is None else float(10 ** (level_db / 20))
