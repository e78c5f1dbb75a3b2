"""One file for each kind of measurement: its equation, its variables and its noise."""

from pilotfix.fusion.factors.arrival import Arrival
from pilotfix.fusion.factors.bearing import Azimuth, Coelevation, Cone
from pilotfix.fusion.factors.clocks import Fold, NetworkTime, NodeOffset, NodeSkew, UserOffset
from pilotfix.fusion.factors.doppler import Doppler
from pilotfix.fusion.factors.odometry import WheelOdometry
from pilotfix.fusion.factors.phase import CarrierPhase
from pilotfix.fusion.factors.site import OnSite, StartPoint
from pilotfix.fusion.factors.two_way_range import TwoWayRange
from pilotfix.fusion.model.factor import Factor

__all__ = [
    "FACTORS",
    "Arrival",
    "Azimuth",
    "CarrierPhase",
    "Coelevation",
    "Cone",
    "NodeOffset",
    "NodeSkew",
    "TwoWayRange",
    "UserOffset",
]

# A pilot's rows are filtered in this order, and each is judged against the earlier ones. So the
# site cannot outvote a measurement, and all the others help to count a phase's cycles.
FACTORS: tuple[type[Factor], ...] = (
    Fold,
    StartPoint,
    WheelOdometry,
    Azimuth,
    Cone,
    Coelevation,
    TwoWayRange,
    Arrival,
    Doppler,
    NetworkTime,
    OnSite,
    CarrierPhase,
    UserOffset,
    NodeOffset,
    NodeSkew,
)
