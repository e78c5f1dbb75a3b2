import pickle
from dataclasses import FrozenInstanceError

import pytest

from pilotfix.core.frozen import quick_maker
from pilotfix.core.records import Event, Measurement


def test_a_quickly_made_record_is_the_frozen_one():
    fields = {"time_ps": 7, "node": "a", "user": "u", "phase": 0.3}
    made = quick_maker(Measurement)(**fields)
    assert type(made) is Measurement and hash(made) == hash(Measurement(**fields))
    assert pickle.loads(pickle.dumps(made)) == made == Measurement(**fields)
    with pytest.raises(FrozenInstanceError):
        made.phase = 0.0


def test_the_arguments_are_the_records_own():
    assert quick_maker(Event)("a", "gap", "Lost.") == Event("a", "gap", "Lost.", "note")
    with pytest.raises(TypeError):
        quick_maker(Measurement)(7, "a", "u")
