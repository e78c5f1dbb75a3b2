"""Four ports in a room: far more echoes than can be resolved, just behind the direct path."""

from functools import cache

import numpy as np
import pytest

from pilotfix.core.geometry import SPEED_OF_LIGHT, array_to_world, spherical_basis
from pilotfix.estimation.paths import choice
from pilotfix.estimation.paths.dense.onset import onsets_in, warm_up_onsets
from pilotfix.estimation.paths.direct import alone, choose, in_world
from pilotfix.estimation.paths.link import LinkEstimator
from tests.estimation.support import SPACING, channel, eadf, estimate, model, noise, session

BAND = np.arange(-83, 158)  # 18 MHz, and not centred on the carrier
DELAY_NS, AZIMUTH = 431.7, 24.0
PILOTS = 20


def reverberation(rng, name="line", echoes=80):
    """As strong as the direct path, from all round, and decaying in 20 ns."""
    responses = model(name).response(rng.uniform(-np.pi, np.pi, echoes), np.pi / 2)[..., 0]
    delays_s = 1e-9 * (DELAY_NS + 2 + rng.exponential(20, echoes))
    tones = np.exp(-2j * np.pi * np.outer(delays_s, BAND * SPACING))
    values = (responses.T * noise(rng, echoes)) @ tones
    return values * np.linalg.norm(direct(name)) / np.linalg.norm(values)


def direct(name="line"):
    return channel(name, [(DELAY_NS, AZIMUTH, 90, 1.0)], BAND)


def walk(seed, echo_at=lambda pilot: 0.7, pilots=PILOTS, name="line"):
    """The echoes fade anew at each pilot, as a walker's do within a tenth of a second."""
    rng, link = np.random.default_rng(seed), LinkEstimator(session(), "an0", "car", eadf(name))
    for pilot in range(pilots):
        values = direct(name) + echo_at(pilot) * reverberation(rng, name)
        values += 0.05 * noise(rng, *values.shape)
        yield link.observe(estimate(values, pilot, BAND, arc=0))


def errors_and_sigmas(observations):
    """Of range in metres, cone and phase. Shape (2, pilots, 3)."""
    rows, toward = [], spherical_basis(np.radians(AZIMUTH), np.pi / 2)[0]
    for found in (each.measurement for each in observations):
        seen = spherical_basis(found.array_azimuth, found.array_coelevation)[0]
        cone = np.diff(np.arccos(np.array([toward, seen]) @ found.array_axis)).item()
        late_m = (found.toa_ps / 1e3 - DELAY_NS) * 1e-9 * SPEED_OF_LIGHT
        sigmas = found.sigma_toa_s * SPEED_OF_LIGHT, found.sigma_cone or np.inf, found.sigma_phase
        rows.append([(late_m, cone, found.phase), sigmas])
    return np.array(rows).swapaxes(0, 1)


@cache
def rooms():
    return np.concatenate([errors_and_sigmas(walk(seed)) for seed in range(12)], axis=1)


def test_range_cone_and_phase_have_honest_sigmas():
    errors, sigmas = rooms()
    normalised = abs(errors / sigmas)
    assert np.all(np.mean(normalised < 3, axis=0) > 0.96)
    spread = np.median(normalised, axis=0) / 0.6745
    assert np.all((spread > 0.5) & (spread < 1.4)), spread


def test_the_onset_is_better_than_the_resolved_paths(monkeypatch):
    dense = np.sqrt(np.mean(rooms()[0] ** 2, axis=0))
    monkeypatch.setattr(choice, "suits", lambda grid: False)
    errors = np.concatenate([errors_and_sigmas(walk(seed))[0] for seed in range(4)])
    gain = np.sqrt(np.mean(errors**2, axis=0)) / dense
    assert np.all(gain > [2, 1.3, 1.3]), gain


def test_users_tracked_in_one_call_are_exactly_as_each_alone(monkeypatch):
    """They differ in their echoes, in when they begin, and in the band: two kinds of tracker."""
    rng, sizes, follow = np.random.default_rng(2), [], choice.follow
    monkeypatch.setattr(choice, "follow", lambda *a: sizes.append(len(a[0])) or follow(*a))
    bands = [slice(None)] * 4 + [slice(0, 200)] * 2
    together, singly = (
        [LinkEstimator(session(), "an0", "car", eadf("line")) for _ in bands] for _ in range(2)
    )
    for pilot in range(12):
        heard = {}
        for user, band in enumerate(bands[: 3 + pilot]):
            values = direct() + 0.7 * (user != 1) * reverberation(rng)
            values += 0.05 * noise(rng, *values.shape) + 0.3 * user * noise(rng, len(BAND)) / 9
            heard[user] = estimate(values[:, band], pilot, BAND[band], arc=0)
        found = LinkEstimator.observe_all([(together[user], each) for user, each in heard.items()])
        for (user, each), seen in zip(heard.items(), found, strict=True):
            assert seen.measurement == singly[user].update(each)
    assert {2, 3} <= set(sizes)


def test_a_warm_up_compiles_the_onsets_as_a_tracker_calls_them():
    warm_up_onsets()
    list(walk(0, pilots=4))
    assert len(onsets_in.signatures) == 1


def test_the_onset_is_reported_as_the_choice_among_paths_would_report_it():
    *_, seen = walk(0, pilots=4)
    to_world = array_to_world([20, 10, -5])
    chosen = choose(seen.tracked, seen.estimate.grid.resolution_s, to_world)
    _, azimuth, coelevation = seen.tracked.parameters[0]
    world = in_world(azimuth, coelevation, seen.tracked.covariance, to_world)
    for one, other in zip(alone(seen.tracked, world), chosen, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9)


def test_a_user_who_walks_out_of_the_room_is_resolved_again():
    errors, sigmas = errors_and_sigmas(walk(0, lambda pilot: 0.7 * (pilot < 10), 45))
    assert np.median(sigmas[:10, 0]) > 0.1
    assert abs(errors[-5:, 0]).max() < 0.06
    assert sigmas[-5:, 0].max() < 0.03


@pytest.mark.parametrize("ripple", [0.0, 0.3])
def test_the_onset_needs_no_array_model_and_no_flat_band(ripple):
    rng, link = np.random.default_rng(1), LinkEstimator(session(), "an0", "car", eadf("line"))
    response = np.tile(1 - ripple * (BAND / 158) ** 2 + 0j, (4, 1))
    unknown = np.exp(2j * np.pi * np.array([[0], [0], [0.4], [0.4]]))  # a second chip
    late_ns = []
    for pilot in range(60):
        values = unknown * response * (direct() + 0.7 * reverberation(rng))
        found = estimate(values + 0.05 * noise(rng, *values.shape), pilot, BAND)
        late_ns.append(link.update(found.equalised(response)).toa_ps / 1e3 - DELAY_NS)
    assert abs(np.mean(late_ns)) < 0.7
    assert np.std(late_ns) < 1.5


def behind_filters(edge_db, seed, pilots):
    """With a raised cosine on the outer half of the band, which nobody has calibrated."""
    rng, link = np.random.default_rng(seed), LinkEstimator(session(), "an0", "car", eadf("line"))
    outer = np.clip(2 * abs(np.linspace(-1, 1, len(BAND))) - 1, 0, 1)
    gain = 1 - (1 - 10 ** (-edge_db / 20)) * (1 - np.cos(np.pi / 2 * outer))
    for pilot in range(pilots):
        values = gain * (direct() + 0.7 * reverberation(rng))
        yield link.observe(estimate(values + 0.05 * noise(rng, *values.shape), pilot, BAND, arc=0))


@pytest.mark.parametrize("edge_db", [3, 9])
def test_the_ringing_of_a_radios_filter_is_not_taken_for_an_earlier_path(edge_db):
    runs = [errors_and_sigmas(behind_filters(edge_db, seed, 25)) for seed in range(4)]
    errors, sigmas = np.concatenate(runs, axis=1)
    assert abs(np.median(errors[:, 0])) < 1.5  # a tenth of a resolution cell
    assert np.all(np.mean(abs(errors) < 3 * sigmas, axis=0) > 0.85)
