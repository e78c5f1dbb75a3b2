from dataclasses import fields
from pathlib import Path

import pytest

from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, TrackedPath
from pilotfix.core.status import Drops, NodeStatus, UserStatus
from pilotfix.network.messages import Message

GUIDE = Path(__file__).parents[2] / "docs" / "live.md"


@pytest.mark.parametrize(
    "record",
    [Message, Measurement, Fix, ClockOffset, Event, NodeStatus, UserStatus, Drops, TrackedPath],
)
def test_the_guide_names_every_key_on_the_wire(record):
    """Records are sent field by field, so renaming a field changes the protocol."""
    text = GUIDE.read_text()
    assert [field.name for field in fields(record) if f"`{field.name}`" not in text] == []
