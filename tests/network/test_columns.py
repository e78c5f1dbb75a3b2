"""A block's measurements as columns: the log's digits exactly, and checked as lone ones are."""

import math
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pilotfix.core.records import Measurement
from pilotfix.files import logs
from pilotfix.files.digits import Digits, measurement_of, numbers_of
from pilotfix.files.measurement_columns import COLUMNS, Several
from pilotfix.network.columns import Columns
from pilotfix.network.messages import BadMessage, decode, encode
from tests.network.support import measurement, message
from tests.network.test_messages import FULL, VALUES

ORDER = ["user", "time_ps", *(column.field for column in COLUMNS.values())]
SIGMAS, ANGLES = st.floats(1e-13, 9), st.floats(-4, 4)
PICOSECONDS = st.integers(-(10**20), 10**20)
GROUPS = [  # a measurement has all of a group, or none
    {"azimuth": ANGLES, "sigma_azimuth": SIGMAS},
    {"coelevation": st.floats(0, math.pi), "sigma_coelevation": SIGMAS},
    {"toa_ps": PICOSECONDS, "sigma_toa_s": SIGMAS},
    {"epoch": st.integers(0, 2**62), "host_time_ns": st.integers(0, 2**62)},
    {"frequency_offset_hz": st.floats(-1e6, 1e6), "sigma_frequency_offset_hz": st.floats(1, 1e6)},
    {"los_probability": st.floats(0, 1), "snr_db": st.floats(-99, 99) | st.just(math.nan)},
    {"array_azimuth": ANGLES, "array_axis": st.just((0.6, -0.0, -0.8)), "sigma_cone": SIGMAS},
    {"rivals": st.lists(st.tuples(ANGLES, ANGLES, st.floats(1e-9, 9)), max_size=3).map(tuple)},
    {"phase": ANGLES, "sigma_phase": SIGMAS, "arc": st.integers(0, 9)},
    {"port_values": st.lists(st.floats(-1.2, 1.2), max_size=3).map(lambda v: (*v, *v))},
    {"range_m": st.floats(-1, 1e4), "sigma_range_m": SIGMAS},
]


@st.composite
def measurements(draw):
    fields = {k: draw(v) for group in GROUPS if draw(st.booleans()) for k, v in group.items()}
    user = draw(st.sampled_from(["rover", 'a,"b']))
    return Measurement(time_ps=draw(PICOSECONDS), node="an0", user=user, **fields)


def packed(measurements, **stamps):
    return encode(message(Columns.of(measurements), **stamps))


def records(received):
    return [measurement_of(each) for each in received.measurements]


def logged(path, rows, kind=logs.MEASUREMENTS):
    with logs.LogWriter(path, kind) as log:
        for row in rows:
            log.write(row)
    return path.read_text()


def altered(field, cell):
    """Three measurements, with this in the second one's place in a column."""
    content = msgspec.msgpack.decode(packed([FULL] * 3))
    column = content[-1][ORDER.index(field)] or [None] * 3
    content[-1][ORDER.index(field)] = [column[0], cell, column[2]]
    return msgspec.msgpack.encode(content)


@given(st.lists(measurements(), min_size=1, max_size=4))
def test_the_host_gets_what_the_nodes_log_reads_back_as(tmp_path_factory, sent):
    path = tmp_path_factory.getbasetemp() / "columns.csv"
    arrived = decode(packed(sent))
    received, digits = records(arrived), list(arrived.measurements)
    assert logged(path, digits, logs.MEASUREMENT_DIGITS) == logged(path, sent)
    assert [each.order_ns for each in digits] == [each.order_ns for each in sent]
    assert repr(received) == repr(list(logs.read_measurements(path)))  # zeros' signs too
    assert repr(received) == repr([logs.as_logged(each) for each in sent])


def test_the_format_is_that_of_the_guide():
    sent = measurement(azimuth=math.radians(-12.5), sigma_azimuth=math.radians(0.25), time_ps=2**70)
    version, node, *_, columns = msgspec.msgpack.decode(packed([sent]))
    assert (version, node) == (2, "an0")
    assert columns[:5] == [["rover"], [str(2**70)], [-1250000], [[2500, -4]], None]


def test_a_lone_measurement_of_20_ports_fits_in_300_bytes():
    ports = np.exp(2j * np.arange(20)).view(float) / math.sqrt(20)
    bearing = {"array_azimuth": -2.0, "array_coelevation": 1.7, "phase": -3.0, "arc": 300}
    sigmas = {f"sigma_{name}": 0.0123 for name in bearing if name != "arc"}
    sent = replace(FULL, time_ps=2**62, toa_ps=-(2**36), port_values=(*ports,), **bearing, **sigmas)
    assert len(packed([sent], sequence=2**31, start=2**51, progress_ns=2**61)) <= 300


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"sigma_azimuth": 0.0}, "in sigma_azimuth"),
        ({"sigma_azimuth": math.nan}, "azimuth has no sigma"),
        ({"sigma_toa_s": 1e200}, "in sigma_toa_s"),
        ({"snr_db": 1e300}, "in snr_db"),
        ({"coelevation": -0.1}, "in coelevation"),
        ({"los_probability": 1.5}, "in los_probability"),
        ({"time_ps": 10**30}, "in time_ps"),
        ({"array_axis": (1.0, 1.0, 0.0)}, "unit vector"),
        ({"rivals": ((1.0, 1.0, -1.0),)}, "in rivals"),
        ({"port_values": (0.5,)}, "pairs"),
        ({"port_values": (9e11, 9e11)}, "in port_values"),
        ({"port_values": (1e8,) * 10_000}, "in port_values"),
        ({"rivals": ((1.0, 1.0, 1.0),) * 17}, "in rivals"),
    ],
)
def test_an_unfit_measurement_is_left_out_with_its_reason_and_the_others_pass(fields, fault):
    received = decode(packed([FULL, replace(FULL, **fields), FULL]))
    assert records(received) == [logs.as_logged(FULL)] * 2
    assert [fault in text for text in received.dropped] == [True]


@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        (0, 3, "version"),
        (3, -1, "malformed"),
        (-1, [["rover"], [1, 2]], "malformed"),
        (-1, [["rover"] * 257, [1] * 257], "malformed"),
        (-1, [["rover"], [1], []], "malformed"),
        (-1, {"user": []}, "malformed"),
    ],
)
def test_a_message_without_sound_columns_is_refused_whole(place, value, reason):
    content = msgspec.msgpack.decode(packed([FULL]))
    content[place] = value
    with pytest.raises(BadMessage) as caught:
        decode(msgspec.msgpack.encode(content))
    assert caught.value.reason == reason


def test_later_releases_can_add_columns_and_a_sender_can_leave_off_the_last():
    *stamps, columns = msgspec.msgpack.decode(packed([FULL]))
    for changed in ([*columns, ["red"]], columns[: ORDER.index("paths") + 1]):
        received = decode(msgspec.msgpack.encode([*stamps, changed]))
        assert records(received) == [logs.as_logged(FULL)]


@settings(max_examples=200)
@given(st.sampled_from(ORDER), VALUES)
def test_any_value_in_any_cell_is_left_out_or_sound(tmp_path_factory, field, cell):
    received = decode(altered(field, cell))
    assert len(records(received)) == 3 - len(received.dropped) >= 2
    assert decode(packed(records(received))).dropped == ()
    path = tmp_path_factory.getbasetemp() / "any.csv"
    logged(path, received.measurements, logs.MEASUREMENT_DIGITS)
    if field not in (
        "user",
        "time_ps",
        "host_time_ns",
    ):  # the reader has rules of its own for these
        assert list(logs.read_measurements(path)) == records(received)


@given(st.lists(measurements(), min_size=1, max_size=4))
def test_the_fusion_reads_from_the_digits_what_their_records_hold(sent):
    digits = list(decode(packed(sent)).measurements)
    received = list(map(measurement_of, digits))
    for name in Digits.__annotations__:
        assert [getattr(d, name) for d in digits] == [getattr(m, name) for m in received]
    fields = [each.field for each in COLUMNS.values() if not isinstance(each, Several)]
    expected = np.array([[getattr(m, field) for field in fields] for m in received], float)
    for entries in digits, received, digits[:1] + received[1:]:
        np.testing.assert_array_equal(numbers_of(entries, fields), expected)
