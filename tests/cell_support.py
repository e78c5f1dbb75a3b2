"""Small cells for tests: resources as a gNB prints them, and phones that stand in free space."""

from pilotfix.session import load_session

CARRIER_HZ = 3489.42e6


def srs(
    period=20, offset=7, comb=4, comb_offset=0, shift=0, ports=1, symbols=1, repetition=1,
    start=None, c_srs=6, b_srs=0, b_hop=0, position=0, hopping="neither", sequence=1,
):  # fmt: skip
    return {
        "srs-ResourceId": 0,
        "nrofSRS-Ports": "port1" if ports == 1 else f"ports{ports}",
        "transmissionComb": {
            f"n{comb}": {f"combOffset-n{comb}": comb_offset, f"cyclicShift-n{comb}": shift}
        },
        "resourceMapping": {
            "startPosition": symbols - 1 if start is None else start,
            "nrofSymbols": f"n{symbols}",
            "repetitionFactor": f"n{repetition}",
        },
        "freqDomainPosition": position,
        "freqDomainShift": 1,
        "freqHopping": {"c-SRS": c_srs, "b-SRS": b_srs, "b-hop": b_hop},
        "groupOrSequenceHopping": hopping,
        "resourceType": {"periodic": {"periodicityAndOffset-p": {f"sl{period}": offset}}},
        "sequenceId": sequence,
    }


def positioning_srs(comb=4, symbols=4, comb_offset=1, period=20, offset=7):
    return {
        "srs-PosResourceId-r16": 0,
        "transmissionComb-r16": {
            f"n{comb}-r16": {
                f"combOffset-n{comb}-r16": comb_offset,
                f"cyclicShift-n{comb}-r16": 2,
            }
        },
        "resourceMapping-r16": {"startPosition-r16": 12, "nrofSymbols-r16": f"n{symbols}"},
        "freqDomainShift-r16": 1,
        "freqHopping-r16": {"c-SRS-r16": 6},
        "groupOrSequenceHopping-r16": "neither",
        "resourceType-r16": {
            "periodic-r16": {"periodicityAndOffset-p-r16": {f"sl{period}": offset}}
        },
        "sequenceId-r16": 40000,
    }


def cell_session(resources, changes=None, spacing_hz=30e3, seconds=0.5):
    """Users a, b, c and so on, 6 m apart in range from the one node, on a carrier of 25 blocks."""
    names = "abcdefgh"[: len(resources)]
    content = {
        "cell": {
            "carrier_hz": CARRIER_HZ,
            "subcarrier_spacing_hz": spacing_hz,
            "resource_blocks": 25,
        },
        "users": {
            name: {"srs": resource, "position_m": [8 + 6 * n, 3 - 2 * n, 1]}
            for n, (name, resource) in enumerate(zip(names, resources, strict=True))
        },
        "nodes": {"an0": {"position_m": [0, 0, 1], "radio": {"driver": "sim"}}},
        "receiver": {"max_offset_ppm": 30},
        "simulation": {
            "duration_s": seconds,
            "scene": "free-space",
            "array": {"shape": "line", "columns": 4},
            "cell": {"clock": {"skew_ppm": 11.3}},  # more than a subcarrier at 30 kHz
            "users": {name: {"power_dbm": -15} for name in names},
        },
    }
    return load_session(content, changes)
