"""Between the models and the algebra: one pilot's transitions and rows, and its estimate."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, inner_allocating, kernel
from pilotfix.fusion.models import clocks, motion, phase
from pilotfix.fusion.models import links as errors
from pilotfix.fusion.models.nodes import FRAME_ROWS, NEAREST_M, borrowed_variance, mount
from pilotfix.fusion.models.tables import (
    AZIMUTH,
    DELAY,
    DRIFT,
    KINDS,
    LATENESS,
    NODE_COLUMNS,
    PHASE,
    RATE,
    ROW,
    TRANSITION,
    VELOCITY,
    YAW,
    Entry,
    Table,
    add_term,
)
from pilotfix.fusion.solver import kalman

# The transitions of a pilot: three axes, the user's clock and its carrier; then, for each slot, the
# lasting error of each kind, the node's clock in the place of the rate's, and the arc.
_USER_CLOCK, _CARRIER, _SLOTS = 3, 4, 5
_NODE_CLOCK, _ARC, _PER_SLOT = RATE, KINDS, KINDS + 1
_LONGEST_STEP = 0.5  # of the distance to a node that gives a bearing, in one iteration
_NEAR_ENOUGH = 0.2  # of that distance


@inner_allocating
def transitions(
    pilot: Entry, links: Table, values: Table, users: Table, nodes: Table, site: Entry
) -> Table:
    result = np.empty(_SLOTS + _PER_SLOT * len(links), TRANSITION)
    for each in result:
        each.state = each.rate = -1
        each.energy = each.redundancy = 0.0
    for axis in range(3):
        motion.move(result[axis], pilot, users[pilot.user], site, axis)
    clocks.run_user(result[_USER_CLOCK], pilot, users[pilot.user])
    phase.new_carrier(result[_CARRIER], pilot)
    step = phase.linearisation_step(pilot)
    for slot in range(len(links)):
        link, own = links[slot], result[_SLOTS + _PER_SLOT * slot :]
        if link.node < 0:
            continue
        clocks.run_node(own[_NODE_CLOCK], link, nodes[link.node], site, pilot.interval_s)
        for kind in range(RATE):
            if values[slot, kind].state >= 0:
                errors.age(own[kind], values[slot, kind])
        if link.arc_state >= 0:
            phase.continue_arc(own[_ARC], link, pilot.elapsed_s, step)
    return result


@inner
def _begin(row: Entry, slot: int, kind: int) -> Entry:
    row.count, row.signal, row.slot, row.kind = 0, 0, slot, kind
    return row


@inner_allocating
def rows(
    pilot: Entry,
    links: Table,
    values: Table,
    users: Table,
    nodes: Table,
    site: Entry,
    border: Floats,
    one: int,
) -> Table:
    """Linearised about the pilot's estimate and `border`. `one` is the number of states."""
    result = np.empty(4 + (KINDS + 1) * len(links), ROW)
    frame, slopes = np.empty((FRAME_ROWS, 3)), np.empty(NODE_COLUMNS)
    clocks.hold_time(_begin(result[0], -1, -1), pilot)
    count, base = 1, -1
    for axis in range(3):
        if math.isnan(users[pilot.user].place[axis]):
            motion.keep_on_site(_begin(result[count], -1, -1), pilot, site, axis, one)
            count += 1
    for slot in range(len(links)):
        link = links[slot]
        if not link.heard:
            continue
        if base < 0 and not math.isnan(values[slot, PHASE].measured):
            base = link.clock_state
        if link.pinned:
            phase.pin_rate(_begin(result[count], -1, -1), link, one)
            count += 1
        mount(link, nodes[link.node], border, frame)
        x, y = pilot.about[0] - frame[0, 0], pilot.about[1] - frame[0, 1]
        link.bearing = math.atan2(y, x)
        z = pilot.about[2] - frame[0, 2]
        link.distance = max(math.sqrt(x * x + y * y + z * z), NEAREST_M)
        link.slant = abs(z) / link.distance
        for kind in range(KINDS):
            value = values[slot, kind]
            if not math.isnan(value.measured):
                row = _begin(result[count], slot, kind)
                errors.linearise(
                    row, kind, pilot, link, value, site, frame, border, one, base, slopes
                )
                count += 1
    return result[:count]


@inner
def _add_offset(row: Entry, link: Entry, sign: float, one: int) -> None:
    add_term(row, link.clock_state, sign)
    if link.columns[DELAY] >= 0:
        add_term(row, one + link.columns[DELAY], sign)


@inner
def relinearise(pilot: Entry, links: Table, values: Table, alone: bool) -> float:
    """Returns the stride: the way to the estimate over the longest that a linearisation allows.

    A pilot that is solved `alone` moves no further than it must. Rows that are linearised at points
    which jump about seem to see the user from many sides, and so to know where it is.
    """
    nearest, squared, spread = math.inf, 1e-30, 0.0
    for slot in range(len(links)):
        if links[slot].heard:
            aimed = not math.isnan(values[slot, AZIMUTH].measured)
            nearest = min(nearest, max(links[slot].distance * (1 if aimed else 2), 10 * NEAREST_M))
    for i in range(3):
        part = pilot.position[i] - pilot.about[i]
        squared += part**2
        for j in range(3):
            spread += part * pilot.covariance[i, j] * (pilot.position[j] - pilot.about[j])
    way, longest = math.sqrt(squared), _LONGEST_STEP * nearest
    if not alone:
        return way / longest
    step = max(way - min(math.sqrt(max(spread, 0.0)) / way, _NEAR_ENOUGH * nearest), 0.0)
    for axis in range(3):
        pilot.about[axis] += (pilot.position[axis] - pilot.about[axis]) * min(step, longest) / way
    return step / longest


@inner_allocating
def store_estimate(
    pilot: Entry, links: Table, nodes: Table, site: Entry, mean: Floats, joint: Floats, one: int
) -> None:
    """Write the user and the clocks into the tables. Slot 0 is the reference's."""
    squared, variance, first = 0.0, 0.0, pilot.state
    for axis in range(3):
        at = first + VELOCITY + axis
        pilot.position[axis], pilot.velocity[axis] = mean[first + axis], mean[at]
        squared, variance = squared + mean[at] ** 2, variance + max(joint[at, at], 0.0)
        for other in range(3):
            pilot.covariance[axis, other] = joint[first + axis, first + other]
    borrowed, heard = 0.0, 1e-9  # the frame's error, which no number of links averages away
    for link in links:
        if link.heard:
            borrowed += borrowed_variance(link, nodes[link.node], 0, YAW)
            heard += 1
    for axis in range(3):
        pilot.covariance[axis, axis] += (pilot.covariance[axis, axis] > 0) * borrowed / heard
    pilot.speed = math.sqrt(squared + variance)  # a user is not still for want of evidence
    pilot.velocity_variance = variance
    pilot.moving = max(1 - variance / (squared + 1e-30), 0.0)
    pilot.lateness, pilot.drift = mean[first + LATENESS], mean[first + DRIFT]
    probe = np.empty(1, ROW)[0]
    add_term(_begin(probe, -1, -1), first + LATENESS, 1.0)
    _add_offset(probe, links[0], 1.0, one)
    pilot.clock = -kalman.residual(probe, probe.count, mean)
    pilot.clock_variance = kalman.covariance_between(probe, probe, probe.count, probe.count, joint)
    for link in links:
        if link.node >= 0:
            _add_offset(_begin(probe, -1, -1), link, 1.0, one)
            link.offset = -kalman.residual(probe, probe.count, mean)
            if link.arc_state >= 0:
                rate = link.arc_state + 1
                link.constant, link.rate = mean[link.arc_state], mean[rate]
                link.rate_variance = joint[rate, rate]
            link.skew = mean[link.clock_state + 1] if site.free_running else 0.0
            _add_offset(probe, links[0], -1.0, one)
            link.offset_variance = kalman.covariance_between(
                probe, probe, probe.count, probe.count, joint
            )


@inner
def store_residuals(rows: Table, values: Table, mean: Floats, joint: Floats) -> None:
    for row in rows:
        if row.slot < 0:
            continue
        value = values[row.slot, row.kind]
        value.residual = kalman.residual(row, row.signal, mean)
        variance = max(kalman.covariance_between(row, row, row.signal, row.signal, joint), 0.0)
        value.variance = value.full_variance = variance
        if value.state >= 0:
            value.error, value.error_variance = mean[value.state], joint[value.state, value.state]
            for term in range(row.signal):
                variance += 2 * row.slope[term] * joint[value.state, row.index[term]]
            value.full_variance = max(variance + value.error_variance, 0.0)


@inner
def store_disturbances(transitions: Table, pilot: Entry, links: Table, values: Table) -> None:
    """What the smoother found of each noise, from which its size is learnt."""
    pilot.motion_energy = pilot.motion_redundancy = 0.0
    for axis in range(3):
        pilot.motion_energy += transitions[axis].energy
        pilot.motion_redundancy += transitions[axis].redundancy
    clock = transitions[_USER_CLOCK]
    pilot.energy, pilot.redundancy = clock.energy, clock.redundancy
    for slot in range(len(links)):
        own = transitions[_SLOTS + _PER_SLOT * slot :]
        links[slot].energy = own[_NODE_CLOCK].energy
        links[slot].redundancy = own[_NODE_CLOCK].redundancy
        share = links[slot].creep / own[_ARC].noise if links[slot].creep else 0.0
        links[slot].creep_energy = share * own[_ARC].energy
        links[slot].creep_redundancy = share * own[_ARC].redundancy
        for kind in range(RATE):
            values[slot, kind].energy = own[kind].energy
            values[slot, kind].redundancy = own[kind].redundancy


@inner_allocating
def unwrap(
    rows: Table, pilot: Entry, links: Table, values: Table, site: Entry, mean: Floats, joint: Floats
) -> None:
    """Count the whole cycles of a pilot's phases, given the prediction."""
    found, count = np.empty(len(links), np.int64), 0
    for i in range(len(rows)):
        if rows[i].kind == PHASE:
            found[count] = i
            count += 1
    slots, misses, spread = np.empty(count), np.empty(count), np.empty((count, count))
    for i in range(count):
        row = rows[found[i]]
        slots[i], misses[i] = row.slot, kalman.residual(row, row.count, mean)
        for j in range(count):
            other = rows[found[j]]
            spread[i, j] = kalman.covariance_between(row, other, row.count, other.count, joint)
    phase.count_cycles(links, values, slots, misses, spread, site.wavelength, pilot)


@kernel
def size_errors(
    pilots: Table,
    links: Table,
    values: Table,
    users: Table,
    nodes: Table,
    site: Table,
    inflation: float,
    first: int,
    stop: int,
) -> None:
    """Set the variances of the errors from the noise as learnt and from their own estimates."""
    for k in range(first, stop):
        if 0 < pilots[k].previous <= k:
            phase.look_onward(pilots[k], pilots[k - pilots[k].previous], users[pilots[k].user])
        for slot in range(links.shape[1]):
            link, before = links[k, slot], links[max(k - pilots[k].previous, 0), slot]
            errors.renew(link, before, pilots[k])
            for kind in range(KINDS):
                value = values[k, slot, kind]
                if value.state >= 0:
                    if 0 < pilots[k].previous <= k or pilots[k].new_track:
                        last = values[k - pilots[k].previous, slot, kind]
                        unseen = (kind == PHASE) * phase.MERGED * site[0].wavelength
                        errors.follow_sigma(link, value, last, unseen)
                        value.lasting = last.lasting * (link.renewal < 1)  # if none is measured
                    value.correlation = (1 - link.renewal) ** (1 / nodes[link.node].stretch[kind])
                if not math.isnan(value.measured):
                    value.white, value.lasting = errors.usual_variances(
                        kind, value, nodes[link.node], pilots[k], inflation
                    )
                    value.lasting += errors.pose_variance(kind, link, nodes[link.node])
            errors.widen(link, values[k, slot])
            if link.arc_state >= 0:
                phase.fade_arc(link, before, values[k, slot], pilots[k], site[0])
