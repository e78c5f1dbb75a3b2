from dataclasses import fields

import pytest

from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, TrackedPath
from pilotfix.core.status import Drops, NodeStatus, UserStatus
from pilotfix.network.messages import Message
from tests.support import read_page


@pytest.mark.parametrize(
    "record",
    [Message, Measurement, Fix, ClockOffset, Event, NodeStatus, UserStatus, Drops, TrackedPath],
)
def test_the_guide_names_every_key_on_the_wire(record):
    """Records are sent field by field, so renaming a field changes the protocol."""
    text = read_page("live.md")
    keys = [field.name for field in fields(record) if field.metadata.get("sent", True)]
    assert [key for key in keys if f"`{key}`" not in text] == []
