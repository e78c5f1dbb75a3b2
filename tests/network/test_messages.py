import dataclasses
import math

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pilotfix.core.records import Event, Fix, Measurement, TrackedPath
from pilotfix.core.status import Drops, NodeStatus, UserStatus
from pilotfix.network.messages import MAX_BYTES, BadMessage, decode, encode, encode_published
from tests.network.support import measurement, message

FULL = measurement(
    time_ps=2**75 + 1,
    toa_ps=-(2**70) - 3,
    sigma_toa_s=1e-10,
    coelevation=1.7,
    sigma_coelevation=0.02,
    epoch=2**53 - 1,
    frequency_offset_hz=-87e3,
    sigma_frequency_offset_hz=12.0,
    los_probability=0.9,
    snr_db=21.5,
    rice_db=-3.0,
    paths=4,
)
STATUS = NodeStatus(
    node="an0",
    state="running",
    drops=Drops(radio=2),
    users=(
        UserStatus(
            user="rover", locked=True, paths=(TrackedPath(1.0, 2.0, 3e-9, -4.0),), picture=b"\0\xff"
        ),
    ),
)
RECORDS = [FULL, STATUS, Event("an0", "gap", "Samples were lost."), None]


def altered(record=FULL, envelope=(), **fields):
    content = msgspec.msgpack.decode(encode(message(record)))
    content["record"].update(fields)
    return msgspec.msgpack.encode(content | dict(envelope))


def reason(data):
    with pytest.raises(BadMessage) as caught:
        decode(data)
    return caught.value.reason


@pytest.mark.parametrize("record", RECORDS)
def test_records_come_back_exactly(record):
    sent = message(record, sequence=5, progress_ns=123)
    assert decode(encode(sent)) == sent


def test_numpy_scalars_are_sent_as_plain_numbers():
    sent = measurement(azimuth=np.float32(0.5), snr_db=np.float64(3), paths=np.int64(2))
    assert decode(encode(message(sent))).record == sent


def test_unknown_fields_are_ignored_so_that_later_releases_can_add_some():
    assert decode(altered(envelope={"hops": 1}, colour="red")).record == FULL


@pytest.mark.parametrize(
    "fields",
    [
        {"azimuth": math.nan},
        {"azimuth": "north"},
        {"snr_db": math.inf},
        {"sigma_azimuth": 0.0},
        {"sigma_azimuth": None},
        {"sigma_toa_s": 1e200},
        {"time_ps": 7},
        {"time_ps": None},
        {"time_ps": "1e5"},
        {"time_ps": "9" * 5000},
        {"los_probability": 1.5},
        {"node": "an1"},
        {"user": "\x1b[2J"},
        {"user": "x" * 5000},
    ],
)
def test_a_measurement_that_cannot_be_fused_is_malformed(fields):
    assert reason(altered(**fields)) == "malformed"


def test_each_other_refusal_has_its_reason():
    assert reason(altered(padding=bytes(MAX_BYTES))) == "oversized"
    assert reason(msgspec.msgpack.encode({"version": 2, "anything": []})) == "version"
    assert reason(altered(envelope={"sequence": -1})) == "malformed"
    assert reason(altered(envelope={"kind": "fix"})) == "malformed"
    assert reason(b"") == "malformed"


def test_deep_nesting_is_refused():
    assert reason(altered(deep="here").replace(b"\xa4here", b"\x91" * 200_000 + b"\0")) == (
        "malformed"
    )


def test_the_status_of_100_users_with_32_paths_each_fits():
    user = dataclasses.replace(STATUS.users[0], paths=STATUS.users[0].paths * 32)
    sent = message(dataclasses.replace(STATUS, users=(user,) * 100))
    assert decode(encode(sent)) == sent


def test_published_times_keep_every_digit():
    fix = Fix(time_ps=2**70 + 1, user="rover", position_m=(1.0, 2.0, 3.0), sigma_m=(1.0, 1.0, 0.0))
    topic, body = encode_published(fix, 3)
    content = msgspec.msgpack.decode(body)
    assert (topic, content["sequence"], int(content["time_ps"])) == (b"fix", 3, 2**70 + 1)


def assert_refused_or_sound(data):
    try:
        decoded = decode(data)
    except BadMessage:
        return
    assert decode(encode(decoded)) == decoded  # a NaN would fail here too


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.sampled_from([field.name for field in dataclasses.fields(Measurement)]), VALUES)
def test_any_value_in_any_field_is_refused_or_sound(name, value):
    assert_refused_or_sound(altered(**{name: value}))


@settings(max_examples=100)
@given(st.sampled_from(list(msgspec.msgpack.decode(encode(message(FULL))))), VALUES)
def test_any_value_in_the_envelope_is_refused_or_sound(name, value):
    assert_refused_or_sound(altered(envelope={name: value}))


@pytest.mark.parametrize("record", RECORDS)
def test_damaged_bytes_are_refused_or_sound(record):
    data, random = encode(message(record)), np.random.default_rng(4)
    for length in range(len(data)):
        assert reason(data[:length]) == "malformed"
    for _ in range(3000):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[random.integers(len(data), size=2)] = random.integers(256, size=2)
        assert_refused_or_sound(damaged.tobytes())
