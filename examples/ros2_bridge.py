"""Publishes a live host's fixes in ROS 2, as robot_localization takes them.

    python3 ros2_bridge.py [tcp://127.0.0.1:5751]

It needs rclpy, pyzmq and msgspec, but not pilotfix. Each user gets /pilotfix/USER/pose.
"""

import re
import sys
import time

import msgspec
import zmq

UNKNOWN = 1e6  # the variance of the attitude, which is not estimated


def fill(message, fix):
    """Put a fix into a geometry_msgs/PoseWithCovarianceStamped."""
    header, pose = message.header, message.pose.pose
    header.frame_id = "map"
    header.stamp.sec, header.stamp.nanosec = divmod(fix["host_time_ns"] or time.time_ns(), 10**9)
    pose.position.x, pose.position.y, pose.position.z = map(float, fix["position_m"])
    pose.orientation.w = 1.0
    for row, variance in enumerate([sigma**2 for sigma in fix["sigma_m"]] + [UNKNOWN] * 3):
        message.pose.covariance[7 * row] = variance
    for row, values in enumerate(fix["covariance_m2"] or []):
        message.pose.covariance[6 * row : 6 * row + 3] = values
    return message


def main(address="tcp://127.0.0.1:5751"):
    import rclpy
    from geometry_msgs.msg import PoseWithCovarianceStamped

    rclpy.init()
    node, publishers = rclpy.create_node("pilotfix"), {}
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.connect(address)
        socket.subscribe("fix")
        while rclpy.ok():
            if not socket.poll(200):
                continue
            fix = msgspec.msgpack.decode(socket.recv_multipart()[1])
            if (user := fix["user"]) not in publishers:
                name = re.sub(r"^(?![A-Za-z])", "n", re.sub(r"[^A-Za-z0-9]+", "_", user).strip("_"))
                topic = f"/pilotfix/{name}/pose"
                publishers[user] = node.create_publisher(PoseWithCovarianceStamped, topic, 10)
            publishers[user].publish(fill(PoseWithCovarianceStamped(), fix))


if __name__ == "__main__":
    main(*sys.argv[1:])
