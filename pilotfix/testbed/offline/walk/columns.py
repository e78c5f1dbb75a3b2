"""From a log to each user's pilots as columns. The fusion's intake says which pilot is which."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from pilotfix.calibration.walk.pilots import Measured, Pilots
from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis
from pilotfix.core.records import Measurement
from pilotfix.files.digits import record_of
from pilotfix.fusion.engine import Fusion, Output
from pilotfix.fusion.factors import Arrival, Azimuth
from pilotfix.fusion.factors.phase import wavelength_m, why_no_phase
from pilotfix.fusion.intake.timeline import Placed, Timeline
from pilotfix.fusion.model.observations import observe
from pilotfix.fusion.model.variables import motion_of
from pilotfix.session import Session


class _Collector:
    """Takes a filter's place."""

    def __init__(self, session: Session) -> None:
        self._timeline = Timeline(session)
        self.pilots = defaultdict[str, list[Placed]](list)

    def update(self, measurements: Sequence[Measurement]) -> list[Output]:
        placed = self._timeline.place(measurements)
        own = self.pilots[placed.user]
        if placed.heard and not (own and placed.time_s <= own[-1].time_s):
            own.append(placed)
        return []


def columns(
    session: Session, measurements: Iterable[Measurement], ports: Sequence[int]
) -> list[Pilots]:
    """Of the users whose height is known. `ports` says how many `port_values` each node has."""
    collector = _Collector(session)
    list(Fusion(session, collector).process(sorted(measurements, key=lambda each: each.order_ns)))
    return [
        _pilots(session, name, collector.pilots[name], ports)
        for name, user in session.users.items()
        if collector.pilots[name] and (user.position_m or user.height_m is not None)
    ]


def _pilots(
    session: Session,
    name: str,
    pilots: list[Placed],
    counts: Sequence[int],
) -> Pilots:
    user, nodes = session.users[name], list(session.nodes.values())
    row = np.repeat(np.arange(len(pilots)), [len(each.heard) for each in pilots])
    node, heard = np.concatenate([p.nodes for p in pilots]), [m for p in pilots for m in p.heard]
    late_m, aimed = np.concatenate([each.late_m for each in pilots]), np.ones(len(row), bool)
    seen = observe([], np.zeros_like(node), heard, node, late_m, aimed)

    def spread(values: Floats) -> Floats:
        table = np.full((len(pilots), len(nodes), *values.shape[1:]), np.nan)
        table[row, node] = values
        return table

    def column(field: str) -> Floats:
        return spread(getattr(seen, field))

    def measured(value: Floats, sigma: str, unstated: float) -> Measured:
        return Measured(
            value,
            np.where(np.isnan(value), np.nan, np.where(column(sigma) > 0, column(sigma), unstated)),
        )

    # Of a node that was given a new clock, only the longest stretch has one offset.
    clocks = spread(np.array([p.clocks[n].restarts for p in pilots for n in p.nodes]))
    usual = [np.bincount(each[each >= 0].astype(int), minlength=1).argmax() for each in clocks.T]
    arrival_m = np.where(clocks == usual, column("arrival_m"), np.nan)

    azimuth, coelevation = np.moveaxis(column("bearings")[:, :, 0, :2], -1, 0)
    toward = spherical_basis(azimuth, np.nan_to_num(coelevation, nan=math.pi / 2))[0]
    turned = np.einsum(
        "kni,nij->knj", toward, [array_to_world(each.orientation_deg) for each in nodes]
    )
    toward = np.where(column("in_array_frame")[..., None] == 1, toward, turned)
    azimuth, coelevation = direction_angles(toward)
    axis, aimed = column("array_axis"), column("has_azimuth") == 1
    is_line = np.isfinite(axis[..., 0])
    cone = np.arccos((toward * axis).sum(axis=2).clip(-1, 1))
    axes = np.nansum(axis, axis=0) / np.maximum(is_line.sum(axis=0), 1)[:, None]

    ports = [np.zeros((len(pilots), count), complex) for count in counts]
    for k, n, each in zip(row, node, heard, strict=True):
        if len(values := record_of(each).port_values) == 2 * counts[n] > 0:
            ports[n][k] = np.array(values).view(complex)
    phase, (speed_m_s, noise) = column("phase"), motion_of(user)
    angle, length_m = Azimuth.noise.unstated, Arrival.noise.unstated
    followed = np.isfinite(phase).any() and why_no_phase(session, name) is None
    return Pilots(
        name,
        np.array([each.time_s for each in pilots]),
        user.position_m[2] if user.position_m else user.height_m or 0.0,
        speed_m_s,
        noise,
        measured(arrival_m, "sigma_arrival_m", length_m),
        measured(column("range_m"), "sigma_range_m", length_m),
        measured(np.where(aimed & ~is_line, azimuth, np.nan), "sigma_azimuth", angle),
        measured(
            np.where(column("has_coelevation") == 1, coelevation, np.nan),
            "sigma_coelevation",
            angle,
        ),
        measured(np.where(aimed, cone, np.nan), "sigma_azimuth", angle),
        axes,
        np.nan_to_num(np.exp(1j * phase)),
        wavelength_m(session) if followed else None,
        ports,
    )
