# Localises in the map of a warehouse. Any number of robots can share this file. docs/warehouse.md is its recipe.
/**:
  ros__parameters:
    two_d_mode: true
    map_file: warehouse.db     # on a robot, give the whole path
    keep_history: 0.05         # days of its own odometry to keep in a temporary file

    sources:
      wheels: {topic: odom, role: odometry}
      tags: {topic: /tf, role: landmark, message: tf2_msgs/TFMessage, child: "tag36h11:*"}
