"""Mistakes that are made to a Hall, and their cures, applied as a user would from the message.

Each function spoils a hall and returns what must be said first: a source, a kind and words.
"""

import json
import math
import re

import numpy as np

from tests.diagnosis.halls import Hall

MISTAKES = {}
FEET = 0.3048


def mistake(suits):
    def enter(spoil):
        MISTAKES[spoil.__name__] = spoil, suits
        return spoil

    return enter


def own(hall):
    return hall.style.startswith("own")


def world(hall):
    return hall.style.startswith("world")


def some_node(hall, rng):
    name = str(rng.choice(list(hall.poses)))
    return name, hall.content["nodes"][name]


def change_places(hall, change):
    for each in [*hall.content["nodes"].values(), *hall.content["users"].values()]:
        if "position_m" in each:
            each["position_m"] = change(np.array(each["position_m"])).tolist()


def change_rows(hall, field, change, node=None):
    for row in hall.rows:
        if node in (None, row["node"]) and row.get(field) is not None:
            row[field] = change(row[field], row)


def some_way(rng, least, most):
    turn = rng.uniform(0, math.tau)
    return rng.uniform(least, most) * np.array([math.cos(turn), math.sin(turn), 0])


def some_turn(rng):
    return float(rng.uniform(25, 180) * rng.choice([-1, 1]))


def yaw_of(hall, row):
    return math.radians(hall.content["nodes"][row["node"]]["orientation_deg"][0])


@mistake(own)
def yaw(hall, rng):
    name, node = some_node(hall, rng)
    node["orientation_deg"][0] += some_turn(rng)
    return name, "orientation", "yaw is off"


@mistake(own)
def upside_down(hall, rng):
    name, _ = some_node(hall, rng)
    hall.rows = hall.measured((name, [0, 0, 0, 0, 0, 180]))
    return name, "mirrored", "upside down"


@mistake(lambda hall: True)
def place(hall, rng):
    name, node = some_node(hall, rng)
    node["position_m"] = (node["position_m"] + some_way(rng, 0.3, 0.7) * hall.size_m[0]).tolist()
    return name, "position", "It stands"


@mistake(lambda hall: True)
def one_spot(hall, rng):
    first, second = map(str, rng.choice(list(hall.poses), 2, replace=False))
    hall.content["nodes"][second]["position_m"] = list(hall.content["nodes"][first]["position_m"])
    return second, "position", "It stands"


@mistake(own)
def compass_yaws(hall, rng):
    for node in hall.content["nodes"].values():
        node["orientation_deg"][0] = 90 - node["orientation_deg"][0]
    return "session", "orientation", "compass"


@mistake(own)
def x_and_y(hall, rng):
    change_places(hall, lambda place: place[[1, 0, 2]])
    return "session", "position", "x and y exchanged"


@mistake(lambda hall: hall.timed or hall.style == "ranges")
def feet(hall, rng):
    change_places(hall, lambda place: place / FEET)
    return "session", "position", "in feet"


@mistake(world)
def own_frame(hall, rng):
    change_rows(hall, "azimuth", lambda angle, row: angle - yaw_of(hall, row))
    return "session", "angle-frame", "own frame, not"


@mistake(world)
def compass_bearings(hall, rng):
    change_rows(hall, "azimuth", lambda angle, row: math.pi / 2 - angle)
    return "session", "angle-frame", "compass"


@mistake(lambda hall: "angles" in hall.style)
def elevations(hall, rng):
    change_rows(hall, "array_" * own(hall) + "coelevation", lambda angle, row: math.pi / 2 - angle)
    return "session", "angle-frame", "elevations"


@mistake(lambda hall: True)
def names(hall, rng):
    pair = sorted(map(str, rng.choice(list(hall.poses), 2, replace=False)))
    exchange(hall, *pair)
    return pair[0], "exchanged", pair[1]


def exchange(hall, one, other):
    change_rows(hall, "node", lambda node, row: {one: other, other: one}.get(node, node))


@mistake(lambda hall: hall.timed and hall.clocks == "synchronized")
def delay(hall, rng):
    name, late_ps = some_node(hall, rng)[0], int(rng.uniform(20e3, 200e3) * rng.choice([-1, 1]))
    change_rows(hall, "toa_ps", lambda toa, row: toa + late_ps, name)
    return name, "delay", "than synchronized clocks allow"


@mistake(lambda hall: hall.style == "ranges")
def antenna_delay(hall, rng):
    name, long_m = some_node(hall, rng)[0], rng.uniform(4, 10)
    change_rows(hall, "range_m", lambda range_m, row: range_m + long_m, name)
    return name, "delay", "antenna delay"


@mistake(lambda hall: hall.timed and hall.clocks != "synchronized")
def clock_kind(hall, rng):
    free = hall.clocks == "free-running"
    hall.content["fusion"]["clocks"] = "phase-locked" if free else "synchronized"
    return "session", "clock-kind", f"fusion.clocks to {hall.clocks}"


@mistake(lambda hall: "angles" in hall.style)
def height(hall, rng):
    hall.content["users"]["walker"]["height_m"] = 12.0
    return "walker", "height", "height of about"


@mistake(lambda hall: hall.clocks == "free-running")
def beacon(hall, rng):
    place_m = hall.beacon_m + some_way(rng, 0.3, 0.5) * hall.size_m[0]
    hall.content["users"]["beacon"]["position_m"] = place_m.tolist()
    return "beacon", "position", "It stands"


@mistake(lambda hall: hall.clocks == "free-running")
def wrap(hall, rng):
    wrap_ps = [2**40 / (128 * 499.2e6) * 1e12, 2**32 * 1e3, 2**43][rng.integers(3)]
    starts_ps = dict(zip(hall.poses, rng.uniform(0, wrap_ps, len(hall.poses)), strict=True))
    change_rows(hall, "toa_ps", lambda toa, row: round((toa + starts_ps[row["node"]]) % wrap_ps))
    return "session", "wrap", "wraps every"


@mistake(lambda hall: hall.timed and hall.clocks != "free-running")
def jitter(hall, rng):
    hall.content["users"]["walker"]["clock"] = "per-pilot"
    hall.rows = hall.measured()
    hall.content["users"]["walker"]["clock"] = "periodic"
    return "walker", "period", "irregular"


@mistake(lambda hall: hall.aimed or hall.style == "ranges")
def filler(hall, rng):
    field = "array_" * own(hall) + "azimuth" if hall.aimed else "range_m"
    value = float(rng.choice([0, -1, -999, 65535])) * (math.radians(1) if hall.aimed else 1)
    change_rows(hall, field, lambda true, row: value if rng.random() < 0.15 else true)
    return "session", "filler-rows", "as filler"


@mistake(lambda hall: True)
def bounds(hall, rng):
    path_m = hall.route(np.arange(0, hall.duration_s))
    low_m, high_m = np.array([0, 0, 0.0]), np.array([*hall.size_m, 3])
    axis = np.ptp(path_m, axis=0).argmax()
    high_m[axis] = max(np.quantile(path_m[:, axis], 0.7) - 3, 1)
    hall.content["fusion"]["bounds_m"] = [low_m.tolist(), high_m.tolist()]
    return "walker", "bounds", "outside the bounds"


@mistake(lambda hall: hall.aimed)
def knock(hall, rng):
    name, _ = some_node(hall, rng)
    hall.change = name, [0, 0, 0, rng.uniform(25, 100) * rng.choice([-1, 1]), 0, 0]
    hall.rows = hall.measured(hall.change, 9.0)
    return name, "orientation", "has been turned"


@mistake(lambda hall: True)
def move(hall, rng):
    name, _ = some_node(hall, rng)
    hall.change = name, [*some_way(rng, 0.25, 0.4) * hall.size_m[0], 0, 0, 0]
    hall.rows = hall.measured(hall.change, 9.0)
    return name, "position", "has been moved"


def hall_for(name, seed, duration_s=24.0):
    """The first of this seed's halls in which the mistake can be made."""
    draws = (100 * seed + attempt for attempt in range(100))
    suits = MISTAKES[name][1]
    return Hall(next(draw for draw in draws if suits(Hall(draw, 1.0))), duration_s)


def spoil(hall, name):
    """Returns what must be said."""
    return MISTAKES[name][0](hall, np.random.default_rng([hall.seed, 9]))


def is_named(event, source, kind, words):
    return (event.source, event.kind) == (source, kind) and words in first_cause(event)


def first_cause(event):
    return event.text.split(" As likely")[0]


def cure(hall, event):
    """Do as the event says, by its words alone."""
    text, content, name = first_cause(event), hall.content, event.source
    number = next(map(float, re.findall(r"[-+]?\d+\.\d+", text)), None)
    azimuth = "array_" * own(hall) + "azimuth"
    if "later runs" in text and hasattr(hall, "change"):
        hall.rows = hall.measured(hall.change)
    if "likewise" in text and event.kind == "orientation" and "compass" in text:
        compass_yaws(hall, None)
    elif "likewise" in text and "x and y" in text:
        x_and_y(hall, None)
    elif "likewise" in text and "feet" in text:
        change_places(hall, lambda place: place * FEET)
    lines = re.findall(r"(nodes|users)\.(\w+)\.(\w+)(?: to|: the data give) (\[.*?\])", text)
    for group, owner, key, figures in lines:
        figures, settings = json.loads(figures), content[group][owner]
        if key == "orientation_deg" and world(hall):  # the log's angles rest on the yaw
            turn = math.radians(figures[0] - settings[key][0])
            change_rows(hall, "azimuth", lambda angle, row, turn=turn: angle + turn, owner)
        settings[key] = figures
    for group, owner, key, sigma in re.findall(
        r"(nodes|users)\.(\w+)\.(sigma_\w+) to ([\d.]*\d)", text
    ):
        content[group][owner][key] = float(sigma)
    if found := re.search(r"fusion\.clocks to ([\w-]+)", text):
        content["fusion"]["clocks"] = found[1]
    elif "Correct its toa_ns" in text:
        late_ps = round(1e3 * number) * (1 if "later" in text else -1)
        change_rows(hall, "toa_ps", lambda toa, row: toa - late_ps, name)
    if "clock to per-pilot" in text:
        content["users"][name]["clock"] = "per-pilot"
    if "fusion.bounds_m" in text:
        del content["fusion"]["bounds_m"]
    if event.kind == "height":
        content["users"][name]["height_m"] = number
    if event.kind == "exchanged":
        exchange(hall, *re.findall(r"n\d+", text)[:2])
    if "antenna delay of" in text:
        for long_m, node in re.findall(r"(\S+) m at (\w+)", text):
            change_rows(hall, "range_m", lambda range_m, row, by=float(long_m): range_m - by, node)
    if "Put array_ into" in text:
        renamed = {
            k: k.replace("azi", "array_azi").replace("coe", "array_coe")
            for row in hall.rows
            for k in row
        }
        hall.rows = [{renamed[key]: value for key, value in row.items()} for row in hall.rows]
    if "90° minus each" in text:
        field = azimuth if "compass" in text else azimuth.replace("azimuth", "coelevation")
        change_rows(hall, field, lambda angle, row: math.pi / 2 - angle)
    if found := re.search(r"add (\S+) ns for each wrap", text):
        unwrap(hall, float(found[1]) * 1e3)
    for value, column in re.findall(r"(\S+) in (\w+)_(?:deg|m)\b", text) * (
        event.kind == "filler-rows"
    ):
        field, value = (
            ("range_m", float(value)) if column == "range" else (column, math.radians(float(value)))
        )
        change_rows(hall, field, lambda got, row, value=value: None if got == value else got)


def unwrap(hall, wrap_ps):
    last, wraps = {}, dict.fromkeys(hall.poses, 0)
    for row in hall.rows:
        node = row["node"]
        wraps[node] += row["toa_ps"] < last.get(node, 0)
        last[node] = row["toa_ps"]
        row["toa_ps"] += round(wraps[node] * wrap_ps)
