import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.session import parse_session
from pilotfix.sim.world.world import World

L_SHAPE = [[0, 0], [9, 0], [9, 4], [4, 4], [4, 8], [0, 8]]
TABLE = {"outline_m": [[5, 1.5], [7, 1.5], [7, 2.5], [5, 2.5]], "height_m": 0.7}


def walk(seed, scene):
    waveform = {"carrier_hz": 3.5e9, "subcarrier_spacing_hz": 240e3, "fft_size": 128}
    content = {
        "waveform": waveform | {"cyclic_prefix": 32, "period_s": 0.1},
        "users": {"u": {"pilot": {"kind": "contiguous", "count": 100}, "motion": "pedestrian"}},
        "nodes": {"a": {"position_m": [0.2, 0.2, 2]}},
        "simulation": {"seed": seed, "scene": scene, "users": {"u": {"route": {"walk_m": 40}}}},
    }
    route = World(parse_session(content)).users["u"].route
    return route.position(np.arange(0, route.duration_s, 0.02))[:, :2]


def test_walks_have_their_length_go_everywhere_and_keep_off_walls_and_low_furniture():
    scene = {"room": {"outline_m": L_SHAPE, "height_m": 3}, "buildings": [TABLE]}
    walks = [walk(seed, scene) for seed in range(12)]
    for places in walks:
        assert 32 < np.linalg.norm(np.diff(places, axis=0), axis=1).sum() <= 40  # corners are cut
    x, y = np.concatenate(walks).T
    assert min(x.min(), y.min(), 9 - x.max(), 8 - y.max()) > 0.499
    assert not ((x > 3.9) & (y > 3.9)).any()
    assert not ((abs(x - 6) < 1.1) & (abs(y - 2) < 0.6)).any()
    assert x.max() > 7.5
    assert y.max() > 7
    assert len({tuple(places[0]) for places in walks}) == 12
    np.testing.assert_array_equal(walk(0, scene), walks[0])


@pytest.mark.parametrize(
    ("scene", "message"),
    [
        ("open", "needs a room"),
        ({"room": {"outline_m": [[0, 0], [9, 0], [9, 0.9], [0, 0.9]], "height_m": 3}}, "no way"),
    ],
)
def test_a_walk_needs_space(scene, message):
    with pytest.raises(PilotfixError, match=message):
        walk(0, scene)
