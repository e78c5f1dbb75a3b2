import numpy as np
import pytest

from pilotfix.evaluation.stability import allan_deviation, without_drift

TIME_S = 1000 + 0.02 * np.arange(20_000)


@pytest.mark.parametrize("kind", ["white phase", "white frequency"])
def test_the_allan_deviation_follows_its_closed_form_despite_drift_and_lost_rows(kind):
    ratios = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        noise_ns, kept = rng.normal(0, 0.3, len(TIME_S)), rng.random(len(TIME_S)) > 0.1
        offset_ns = 2500 * TIME_S + (noise_ns if kind == "white phase" else noise_ns.cumsum())
        tau_s, found = allan_deviation(without_drift(TIME_S[kept], offset_ns[kept], None))
        expected = 0.3e-9 * (3**0.5 / tau_s if kind == "white phase" else (0.02 * tau_s) ** -0.5)
        ratios.append((found / expected)[:12])
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.04)


def test_drift_is_removed_across_a_wrap_and_a_restart():
    sway_ns = 2 * np.cos(np.pi * TIME_S)
    offset_ns = (sway_ns - 2500 * TIME_S) % 0.2e6
    wander = without_drift(TIME_S, offset_ns + 7e4 * (TIME_S > 1200), 0.2e-3)
    assert wander.drift_ppm == pytest.approx(-2.5, abs=1e-5)
    assert wander.offset_ns == pytest.approx(sway_ns, abs=0.01)
    assert wander.stretch[-1] == 1
