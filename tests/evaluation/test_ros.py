"""ROS bags as truth, as odometry and from `export`, and the example's bridge."""

import runpy

import msgspec
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pilotfix import Fix, PilotfixError, Pose
from pilotfix.files import logs
from pilotfix.files.odometry import read_odometry
from pilotfix.network.messages import encode_published
from pilotfix.testbed.offline.scoring import export, score
from tests.evaluation.support import START_S, USER, write_result
from tests.evaluation.test_truth_files import PLACES, UNIX, geodetic
from tests.support import DOCS, missing

COVARIANCE = ((1.0, 0.6, -2.0), (0.6, 4.0, 1.6), (-2.0, 1.6, 16.0))
FIX = Fix(
    time_ps=5 * 10**12,
    user=USER,
    position_m=(1, 2, 3),
    sigma_m=(1, 2, 4),
    correlation_xy=0.3,
    covariance_m2=COVARIANCE,
    host_time_ns=START_S * 10**9 + 123_456_000,
)


@pytest.fixture(autouse=True, scope="module")
def _rosbags():
    try:
        import rosbags  # noqa: F401
    except ImportError:
        missing("Run: pip install 'pilotfix[ros]'")


def store(ros1=False):
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)


def blank(types, kind):
    """A message of zeros."""

    def value(node, detail):
        if node.name == "NAME":
            return blank(types, detail)
        if node.name == "BASE":
            return "" if detail[0] == "string" else 0
        return np.zeros(detail[1]) if node.name == "ARRAY" else []

    return types.types[kind](*(value(*field) for _, field in types.fielddefs[kind][1]))


def message(types, kind, time_s, **parts):
    """Each keyword is a path of attributes, with __ between them; a sequence fills x, y, z, w."""
    made = blank(types, kind)
    made.header.stamp.sec, made.header.stamp.nanosec = divmod(round(time_s * 1e6) * 1000, 10**9)
    for path, given in parts.items():
        owner, (*parents, last) = made, path.split("__")
        for name in parents:
            owner = getattr(owner, name)
        if hasattr(getattr(owner, last), "x"):
            for axis, number in zip("xyzw", given, strict=False):
                setattr(getattr(owner, last), axis, number)
        else:
            setattr(owner, last, given)
    return made


def write_bag(path, types, **topics):
    from rosbags import rosbag1, rosbag2

    ros1 = path.suffix == ".bag"
    with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=8) as writer:
        for topic, messages in topics.items():
            kind = messages[0].__msgtype__
            link = writer.add_connection(f"/{topic}", kind, typestore=types)
            for n, each in enumerate(messages):
                data = (types.serialize_ros1 if ros1 else types.serialize_cdr)(each, kind)
                writer.write(link, (START_S + 3 + n) * 10**9, data)
    return path


@pytest.mark.parametrize("name", ["run.bag", "run"])
def test_poses_fixes_and_a_chain_of_transforms_are_truth(tmp_path, name):
    errors, types = write_result(tmp_path)[30:], store(name == "run.bag")
    rows, turn = list(zip(UNIX, PLACES, geodetic(), strict=True)), Rotation.from_euler("z", 0.5)

    def link(time_s, parent, child, place, rotation=(0, 0, 0, 1)):
        parts = {"transform__translation": place, "transform__rotation": rotation}
        names = {"header__frame_id": parent, "child_frame_id": child}
        one = message(types, "geometry_msgs/msg/TransformStamped", time_s, **parts, **names)
        return types.types["tf2_msgs/msg/TFMessage"]([one])

    topics = {
        "mocap": [
            message(types, "geometry_msgs/msg/PoseStamped", t, pose__position=p) for t, p, _ in rows
        ],
        "fix": [
            message(types, "sensor_msgs/msg/NavSatFix", t, latitude=a, longitude=b, altitude=c)
            for t, _, (a, b, c) in rows
        ],
    }
    if name == "run":
        below = turn.inv().apply(PLACES - [5, 1, 0.4])
        topics["tf"] = [link(t, "odom", "base", p) for t, p in zip(UNIX, below, strict=True)]
        topics["tf_static"] = [
            link(0, "map", "odom", (5, 1, 0), turn.as_quat()),
            link(0, "base", "antenna", (0, 0, 0.4)),
        ]
    bag = write_bag(tmp_path / name, types, **topics)
    with pytest.raises(PilotfixError, match="Name one with --body"):
        score(tmp_path, bag)
    for body in ["/mocap", "/fix", *["tf:antenna"] * (name == "run")]:
        found = score(tmp_path, bag, body=body)["position_3d_rmse_m"]
        assert found == pytest.approx(np.sqrt(3 * np.mean(errors**2)), abs=1e-4)


def test_odometry_comes_from_the_only_topic_or_a_named_one_and_a_cut_bag_is_refused(tmp_path):
    types, covariance = store(ros1=True), np.diag([0.04, 0, 0, 0, 0, 0.0]).ravel()
    moving = {"twist__twist__linear": [-0.4], "twist__twist__angular": [0, 0, 0.2]}
    odom = [
        message(types, "nav_msgs/msg/Odometry", t, twist__covariance=covariance, **moving)
        for t in (UNIX[1], UNIX[0], UNIX[1], 0)
    ]
    twists = [message(types, "geometry_msgs/msg/TwistStamped", UNIX[0], twist__linear=[2.0])]
    bag = write_bag(tmp_path / "run.bag", types, odom=odom, wheels=twists)
    found = read_odometry(bag)
    np.testing.assert_allclose(found.time_s - START_S, [0, 0.1, 6], atol=1e-6)
    assert (found.speed_m_s[0], found.turn_rate[0], found.sigma_speed_m_s[0]) == (-0.4, 0.2, 0.2)
    assert found.time_of_day and np.isnan(found.sigma_turn_rate).all()
    assert read_odometry(tmp_path / "run.bag#/wheels").speed_m_s.tolist() == [2.0]
    with pytest.raises(PilotfixError, match="are: /odom, /wheels"):
        read_odometry(tmp_path / "run.bag#/other")
    bag.write_bytes(bag.read_bytes()[:-700])
    with pytest.raises(PilotfixError, match="rosbag reindex"):
        read_odometry(bag)


def test_rosbags_reads_back_what_export_wrote_and_the_bridge_sends_the_same(tmp_path):
    from rosbags.highlevel import AnyReader

    sigmas = {"sigma_position_m": (0.1, 0.2, 0.3), "sigma_orientation": (0.03, 0.02, 0.01)}
    pose = Pose(node="3rd", position_m=(9, 0, 7), orientation=(1.0, 0.2, -0.1), **sigmas)
    for log, record in ((logs.TRACK, FIX), (logs.NODES, pose)):
        with logs.LogWriter(tmp_path / log.name, log) as writer:
            writer.write(record)
    for force in (False, True):
        export(tmp_path, tmp_path / "out", force=force)
    with AnyReader([tmp_path / "out/rosbag"]) as reader:
        got = {c.topic: (t, reader.deserialize(d, c.msgtype)) for c, t, d in reader.messages()}
    (time_ns, user), (_, node) = got["/pilotfix/R_D_1/pose"], got["/pilotfix/nodes/n3rd/pose"]
    fill = runpy.run_path(str(DOCS.parent / "examples/ros2_bridge.py"))["fill"]
    sent = msgspec.msgpack.decode(encode_published(FIX, 0)[1])
    for each in (user, fill(blank(store(), user.__msgtype__), sent)):
        stamp, place = each.header.stamp, each.pose.pose.position
        assert time_ns == stamp.sec * 10**9 + stamp.nanosec == FIX.host_time_ns
        assert (each.header.frame_id, place.x, place.y, place.z) == ("map", 1, 2, 3)
        np.testing.assert_allclose(each.pose.covariance.reshape(6, 6)[:3, :3], COVARIANCE)
    turn = node.pose.pose.orientation
    angles = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]).as_euler("ZYX")
    np.testing.assert_allclose(angles, pose.orientation, atol=1e-5)
    np.testing.assert_allclose(
        node.pose.covariance[::7] ** 0.5, [0.1, 0.2, 0.3, 0.01, 0.02, 0.03], 1e-3
    )
