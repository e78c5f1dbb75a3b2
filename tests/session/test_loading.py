from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from pilotfix.core.errors import PilotfixError
from pilotfix.session import load_session, parse_session, save_session
from pilotfix.session.fields import Section
from pilotfix.session.loading import as_content

CLEAN = """\
waveform:
  carrier_hz: 3500000000
  subcarrier_spacing_hz: 75000
  fft_size: 2048
  cyclic_prefix: 144
  period_s: 0.1
users:
  rover: {pilot: pilots/rover.csv, height_m: 1.5, motion: pedestrian}
  phone: {pilot: {kind: srs, c_srs: 3, comb: 4}}
  tag: {}
nodes:
  an0:
    position_m: [-58, 7.5, 7]
    orientation_deg: [30, 0, 0]
    radio: {driver: sigmf, path: an0.sigmf-meta}
  Süd:
    position_m: [1, 2, 7]
    orientation_deg: [30, 0, 0]
fusion: {clocks: phase-locked, reference: an0, shared_oscillator: false}
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("sessions") / "session.yaml"

    def load_(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_session(path)

    return load_


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("3500000000", "3.5e9"),
        ("3500000000", "3.5 GHz"),
        ("3500000000", "'3500mhz'"),
        ("3500000000", "3_500_000_000"),
        ("75000", "75 kHz"),
        ("144", "0144"),
        ("2048", "2048.0"),
        ("0.1", "100 ms"),
        ("0.1", "100000 µs"),
        ("[-58, 7.5, 7]", "[−58, 750 cm, 7m]"),
        ("30", "30°"),
        ("false", "No"),
        ("pilots/rover.csv", "pilots\\rover.csv"),
        ("tag: {}", "tag:"),
        ("\n", "\r\n"),
        ("  an0:", "\xa0\xa0an0:"),
        ("waveform:", "---\nwaveform:"),
        ("false}\n", "false}\n---\n"),
        ("ü", "u\u0308"),
    ],
)
def test_what_people_type_means_what_the_clean_file_does(load, clean, typed):
    assert clean in CLEAN
    assert load(CLEAN.replace(clean, typed)) == load(CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_every_unicode_encoding_is_read(load, encoding):
    assert load(CLEAN.encode(encoding)) == load(CLEAN)


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_value(load):
    assert load("# Málaga\n".encode("cp1252") + CLEAN.encode()) == load(CLEAN)
    with pytest.raises(PilotfixError, match=r"line 16: .* Save the file as UTF-8"):
        load(CLEAN.encode("cp1252"))


def test_anchors_share_settings_and_a_nodes_own_keys_win(load):
    shared = CLEAN.replace("  an0:", "  an0: &usual").replace("  Süd:", "  Süd:\n    <<: *usual")
    nodes = load(shared).nodes
    assert nodes["Süd"].radio == nodes["an0"].radio
    assert nodes["Süd"].position_m == (1, 2, 7)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("carrier_hz", "carrier", "not a known key. Did you mean carrier_hz?"),
        ("fusion", "Fusoin", "line 19: Fusoin is not a known key. Did you mean fusion?"),
        ("path:", "pth:", "line 15: nodes.an0.radio.pth is not a known key. Did you mean path?"),
        ("tag:", "rover:", "line 10: users.rover is repeated from line 8."),
        ("  fft_size: 2048\n", "", "line 1: waveform.fft_size is missing."),
        ("sigmf,", "sigmff,", "radio.driver is 'sigmff'. Did you mean sigmf?"),
        ("driver: sigmf, ", "", "nodes.an0.radio.driver is missing."),
        ("pedestrian", "Pedestrian", "Did you mean pedestrian?"),
        ("kind: srs", "kind: SRS", "users.phone.pilot.kind is not known. Did you mean srs?"),
        ("comb: 4", "comb: 3", "comb is '3'. Use one of: 2, 4, 8."),
        ("comb: 4", "comb: 4, comb_offset: 4", "pilot.comb_offset is too large for comb 4."),
        ("3500000000", "3.5 m", "carrier_hz is '3.5 m'. Give a number, alone or with one of: Hz,"),
        ("3500000000", "3.5", "carrier_hz is 3.5 Hz, less than half the sample rate."),
        ("3500000000", "3,5 GHz", "Write decimals with a point"),
        ("1.5,", "1,5,", "Write decimals with a point"),
        ("1.5,", ".nan,", "users.rover.height_m is '.nan'"),
        ("1.5,", "1e999,", "users.rover.height_m is '1e999'. Give a finite number."),
        ("1.5,", "yes,", "users.rover.height_m is 'yes'"),
        ("height_m: ", "height_m:", "Put a space after the colon."),
        ("1.5,", "1.5, position_m: [0, 0, 2],", "height_m differs from the height in position_m"),
        ("-58, 7.5, 7", "-58, 7.5", "line 13: nodes.an0.position_m has only 2 values."),
        ("-58, 7.5, 7", "-58, 7,5, 7", "position_m is a list of 4 entries. Give at most 3."),
        ("-58, 7.5, 7", "-58, north, 7", "position_m[1] is 'north'."),
        ("-58, 7.5, 7", "-58, 1e200, 7", "position_m[1] is '1e200'. Give at most 1e+08."),
        ("2048", "8", "fft_size is '8'. Give at least 16."),
        ("144", "4096", "cyclic_prefix is longer than fft_size."),
        ("0.1", "10 us", "period_s is shorter than one pilot"),
        ("reference: an0", "reference: an1", "line 19: fusion.reference is 'an1', which is not a"),
        ("Süd", "AN0", "nodes.AN0 differs from an0 only in case."),
        ("  tag", "\ttag", "line 10: this is not YAML"),
        ("7.5, 7]", "7.5, 7", "from line 13 on"),
        ("pilots/rover.csv", '"C:\\Users\\p.csv"', "Write paths with /"),
        ("pilots/rover.csv", "''", "users.rover.pilot is not a path."),
        ("tag: {}", "tag: !!python/object/apply:os.getcwd []", "line 10: the tag"),
        ("tag: {}", "tag: *usual", "has no finished anchor"),
        ("tag: {}", "tag: &loop {pilot: *loop}", "has no finished anchor"),
        ("nodes:", "---\nnodes:", "line 11: a second document begins."),
        (CLEAN, "", "users is missing."),
        (CLEAN, "time_s,node\n1,an0", "the file is 'time_s,node 1,an0'."),
    ],
    ids=lambda text: text[:20],
)  # fmt: skip
def test_a_mistake_gets_its_place_cause_and_cure(load, clean, typed, message):
    with pytest.raises(PilotfixError) as caught:
        load(CLEAN.replace(clean, typed))
    assert "session.yaml" in caught.value.place
    assert message in str(caught.value)
    assert caught.value.cure.endswith((".", "?"))


def alias_bomb():
    levels = (f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 30))
    return "a0: &a0 x\n" + "\n".join(levels)


LIMITS = {
    "more than 1,000,000 values": alias_bomb,
    "line 1: this is nested over 32 deep": lambda: "a: " + "[" * 100,
    "nested over 32 deep|nesting depth": lambda: "a: " + "[" * 100_000,
    "line 33: this is nested": lambda: (
        "a0: &a0 x" + "".join(f"\na{n}: &a{n} [*a{n - 1}]" for n in range(1, 2000))
    ),
    "more than 4,194,304 characters": lambda: "#" * (2**22 + 1),
    "Give at most 4096": lambda: CLEAN.replace(
        "  tag: {}\n", "".join(f"  u{n}:\n" for n in range(4095))
    ),
}


@pytest.mark.parametrize("message", LIMITS)
def test_a_file_past_a_limit_is_refused(load, message):
    with pytest.raises(PilotfixError, match=message):
        load(LIMITS[message]())


@pytest.mark.parametrize("name", ["no", "007", "1.10", "null", "1e3", "R&D (roof)", "屋上", "छत्त"])
def test_a_name_stays_text_whatever_yaml_would_make_of_it(load, name):
    assert name in load(CLEAN.replace("Süd", name)).nodes


@pytest.mark.parametrize(
    "name",
    [
        "../up",
        "..",
        "/etc/x",
        "a\\b",
        "c:x",
        "=1+1",
        "-x",
        "@x",
        "<b>",
        "a,b",
        "a\nb",
        "",
        "n" * 65,
    ],
)
def test_a_name_that_could_steer_a_path_a_sheet_or_a_page_is_refused(name):
    with pytest.raises(PilotfixError, match="cannot have the name"):
        parse_session({"users": {"rover": {}}, "nodes": {name: {"position_m": [0, 0, 0]}}})


@given(st.text(max_size=4) | st.text("a./\\:=, \n<", max_size=4))
@settings(max_examples=300)
def test_any_accepted_name_is_one_file_in_its_folder_and_one_plain_cell(name):
    try:
        (name,) = parse_session(
            {"users": {name: {}}, "nodes": {"a": {"position_m": [0] * 3}}}
        ).users
    except PilotfixError:
        return
    assert Path("/out", name).resolve().parent == Path("/out")
    assert name[0] not in "=+-@"
    assert name.isprintable()
    assert not set(name) & set('",;<>\\')


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from(["kind", "driver", "path", "x", 1]), inner, max_size=2)
    ),
    max_leaves=5,
)


@given(st.data(), VALUES)
@settings(max_examples=200)
def test_any_value_in_any_place_is_taken_or_explained(load, data, value):
    holder = content = yaml.safe_load(CLEAN) | {"simulation": {"scene": "lab"}, "network": {}}
    key = data.draw(st.sampled_from(list(holder)))
    while isinstance(holder[key], dict) and holder[key] and data.draw(st.integers(0, 3)):
        holder = holder[key]
        key = data.draw(st.sampled_from(list(holder)))
    holder[key] = value
    try:
        assert load(yaml.safe_dump(content)).nodes
    except PilotfixError as error:
        assert "\n" not in str(error)


@given(
    st.integers(0, len(CLEAN)), st.integers(0, 20), st.text("{}[]:,&*!-?#'\"\n\t %|>", max_size=4)
)
@settings(max_examples=200)
def test_damaged_text_is_taken_or_explained(load, start, length, damage):
    try:
        assert load(CLEAN[:start] + damage + CLEAN[start + length :]).nodes
    except PilotfixError as error:
        assert "session.yaml" in error.place


def test_a_saved_session_loads_the_same_from_a_folder_that_has_moved(tmp_path):
    (tmp_path / "old/results").mkdir(parents=True)
    (tmp_path / "old/session.yaml").write_text(CLEAN.replace("Süd", "'007'"), encoding="utf-8")
    session = load_session(tmp_path / "old/session.yaml")
    save_session(session, tmp_path / "old/results/session.yaml")
    (tmp_path / "old").rename(tmp_path / "new")
    moved = load_session(tmp_path / "new/results/session.yaml")
    assert moved.users["rover"].pilot.resolve() == tmp_path / "new/pilots/rover.csv"
    assert as_content(moved, tmp_path / "new", True) == as_content(session, tmp_path / "old", True)


def test_a_folder_leads_to_the_session_in_it(tmp_path):
    (tmp_path / "session.yaml").touch()
    with pytest.raises(PilotfixError, match=r"is a folder\. Did you mean .*session\.yaml"):
        load_session(tmp_path)


def test_no_key_lies_in_a_namespace_that_pydantic_2_9_protects_with_a_warning():
    sections = Section.__subclasses__()
    for section in sections:
        sections += section.__subclasses__()
        protected = section.model_config.get("protected_namespaces", ("model_",))
        assert not [key for key in section.model_fields if key.startswith(protected)]
    assert any("model_error" in section.model_fields for section in sections)
