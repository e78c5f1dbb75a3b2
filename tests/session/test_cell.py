"""The `cell` section, and SRS resources as srsRAN and OAI print them."""

import json

import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.core.pilots.srs import SrsResource
from pilotfix.session import load_session, save_session
from pilotfix.session.pilot_loading import load_pilots
from pilotfix.session.srs import logs
from tests.cell_support import cell_session, positioning_srs, srs

APERIODIC = srs() | {"resourceType": {"aperiodic": {}}}
OAI_LOG = """[NR_RRC]   <not a tag & no XML
<CellGroupConfig><srs-ResourceSetToAddModList><SRS-ResourceSet>
    <srs-ResourceIdList><SRS-ResourceId>0</SRS-ResourceId></srs-ResourceIdList>
</SRS-ResourceSet></srs-ResourceSetToAddModList>
<SRS-Resource>
    <srs-ResourceId>0</srs-ResourceId>
    <nrofSRS-Ports><ports2/></nrofSRS-Ports>
    <transmissionComb>
        <n2><combOffset-n2>1</combOffset-n2><cyclicShift-n2>3</cyclicShift-n2></n2>
    </transmissionComb>
    <resourceMapping>
        <startPosition>1</startPosition>
        <nrofSymbols><n2/></nrofSymbols>
        <repetitionFactor><n1/></repetitionFactor>
    </resourceMapping>
    <freqDomainPosition>2</freqDomainPosition>
    <freqDomainShift>1</freqDomainShift>
    <freqHopping><c-SRS>6</c-SRS><b-SRS>1</b-SRS><b-hop>0</b-hop></freqHopping>
    <groupOrSequenceHopping><groupHopping/></groupOrSequenceHopping>
    <resourceType>
        <periodic><periodicityAndOffset-p><sl160>8</sl160></periodicityAndOffset-p></periodic>
    </resourceType>
    <sequenceId>40</sequenceId>
    <spatialRelationInfo>
        <referenceSignal><ssb-Index>0</ssb-Index></referenceSignal>
    </spatialRelationInfo>
</SRS-Resource>
"""


def srsran_log(*resources):
    entry = "2026-03-01T09:00:00.000000 [RRC     ] [D] Containerized MasterCellGroup: {}\n"
    groups = (
        {"spatial": {"srs-ResourceId": 0, "bwp": 1}, "srs-ResourceToAddModList": [each]}
        for each in resources
    )
    return "".join(entry.format(json.dumps(group, indent=2)) for group in groups)


def resource_of(typed):
    return cell_session([typed]).users["a"].srs_resource


def refusal(*resources, changes=None):
    with pytest.raises(PilotfixError) as caught:
        load_pilots(cell_session(resources, changes))
    return str(caught.value)


def test_oais_xml_is_read_from_a_log(tmp_path):
    (tmp_path / "gnb.log").write_text(2 * OAI_LOG + OAI_LOG[:600])  # the gNB is still writing
    assert resource_of(tmp_path / "gnb.log") == SrsResource(
        period=160, offset=8, ports=2, comb=2, comb_offset=1, cyclic_shift=3, start_position=1,
        symbol_count=2, freq_domain_position=2, freq_domain_shift=1, c_srs=6, b_srs=1,
        sequence_hopping="groupHopping", sequence_id=40,
    )  # fmt: skip


@pytest.mark.parametrize("piece", [97, 1 << 22])
def test_one_of_a_logs_phones_is_chosen_by_the_line_that_the_error_gives(
    tmp_path, monkeypatch, piece
):
    monkeypatch.setattr(logs, "_PIECE", piece)
    text = srsran_log(APERIODIC, srs(), srs(comb_offset=1), positioning_srs())
    (path := tmp_path / "gnb.log").write_text(text)
    lines = [n + 2 for n, line in enumerate(text.split("\n")) if "ToAddModList" in line][1:]
    message = refusal(path)
    assert (
        "3 SRS resources" in message
        and f"line {lines[1]} (slot 7 of 20, symbol 13, comb offset 1" in message
    )
    found = [resource_of({"file": path, "line": line}) for line in lines]
    assert found == list(map(resource_of, (srs(), srs(comb_offset=1), positioning_srs())))
    assert found[2].positioning and (found[2].first_symbol, found[2].sequence_id) == (1, 40000)


def test_a_saved_session_no_longer_needs_the_file(tmp_path):
    unnamed = {key: value for key, value in srs(40).items() if key != "srs-ResourceId"}
    (path := tmp_path / "phone.json").write_text(json.dumps(unnamed, sort_keys=True))
    save_session(session := cell_session([path, srs(64, 9)]), tmp_path / "session.yaml")
    path.unlink()
    again = load_session(tmp_path / "session.yaml")
    assert (
        again.users["a"].srs_resource == resource_of(srs(40)) and again.waveform == session.waveform
    )
    assert [again.period_ps(user) for user in "ab"] == [20 * 10**9, 32 * 10**9]
    assert again.waveform.period_ps == 4 * 10**9


def test_a_later_releases_fields_replace_the_first_ones():
    later = {
        "resourceMapping-r16": {"startPosition-r16": 9, "nrofSymbols-r16": "n4"},
        "transmissionComb-n8-r17": {"combOffset-n8-r17": 5, "cyclicShift-n8-r17": 2},
        "resourceType": {"semi-persistent": {"periodicityAndOffset-sp": {}}},
    }
    found = resource_of(later | {k: v for k, v in srs().items() if k != "resourceType"})
    assert (found.first_symbol, found.symbol_count, found.comb, found.comb_offset) == (4, 4, 8, 5)
    assert found.period == 1


@pytest.mark.parametrize(
    ("blocks", "radio_hz", "rate_hz"),
    [
        (51, None, 23.04e6),
        (106, None, 46.08e6),
        (273, None, 122.88e6),
        (51, 30.72e6, 30.72e6),
        (51, 25e6, 23.04e6),
    ],
)
def test_the_sample_rate_is_the_radios_if_that_needs_no_resampling(blocks, radio_hz, rate_hz):
    radio = {"driver": "sigmf", "path": "a", "sample_rate_hz": radio_hz}
    changes = {"cell.resource_blocks": blocks, "nodes.an0.radio": radio}
    assert cell_session([srs()], changes).waveform.sample_rate_hz == rate_hz


@pytest.mark.parametrize(
    ("resources", "changes", "said"),
    [
        ([APERIODIC], {}, "users.a.srs.resourceType is aperiodic"),
        ([srs(offset=20)], {}, "sl20 is '20'. Give a whole number from 0 to 19."),
        ([srs(period=30)], {}, "sl30 is not a field"),
        ([srs(comb_offset=4)], {}, "combOffset-n4 is '4'"),
        ([srs(symbols=4, start=1)], {}, "give at least 3"),
        ([srs(symbols=2, repetition=4)], {}, "Give a divisor"),
        ([srs(ports=3)], {}, "Use one of: port1, ports2, ports4."),
        ([srs() | {"sequenceID": 3}], {}, "Did you mean sequenceId?"),
        ([srs() | {"partialFreqSounding-r17": {}}], {}, "is not supported"),
        ([srs() | {"freqHopping": {}}], {}, "lacks c-SRS"),
        ([positioning_srs(comb=8, symbols=2)], {}, "n4, n8, n12"),
        ([srs(c_srs=12)], {}, "reaches resource block 49, but the cell has only 25"),
        (["nowhere.log"], {}, "users.a.srs cannot be read from nowhere.log"),
        ([__file__.replace("test_cell", "test_placing")], {}, "Set log.rrc_level to debug"),
        ([{"file": "gnb.log", "line": 0}], {}, "users.a.srs.line"),
        ([7], {}, "neither a file nor"),
        ([None], {}, "users.a.srs is missing"),
        ([srs()], {"users.a.pilot": "sparse"}, "users.a.pilot is not for a cell"),
        ([srs()], {"cell": None}, "cell is missing"),
        ([srs()], {"cell.subcarrier_spacing_hz": "120 kHz"}, "15 kHz, 30 kHz or 60 kHz"),
        ([srs()], {"cell.sample_rate_hz": 10e6}, "a multiple of 3.84 MS/s"),
        ([srs(), srs()], {}, "users a and b send one sequence"),
        ([srs(), srs(shift=1)], {}, "users a and b send one sequence"),
        ([srs(ports=2), srs(shift=6)], {}, "users b and a send one sequence"),
        ([srs(20, 7), srs(40, 27)], {}, "users b and a send one sequence"),
    ],
)
def test_mistakes_are_named(resources, changes, said):
    assert said in refusal(*resources, changes=changes)
