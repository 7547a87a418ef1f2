# Maps a warehouse with AprilTags on its walls. docs/warehouse.md is its recipe.
/**:
  ros__parameters:
    two_d_mode: true
    # state_file: ~/.ros/warehouse.db  # to map on the robot itself

    sources:
      wheels: {topic: odom, role: odometry}
      tags: {topic: /tf, role: landmark, message: tf2_msgs/TFMessage, child: "tag36h11:*"}

    # These tie the map to the floor plan. Here a tag's x axis points right, y up, and z out of the wall.
    landmarks:
      "tag36h11:0": {xyz: [20.0, 5.0, 0.8], rpy: [1.5708, 0.0, -1.5708]}
      "tag36h11:4": {xyz: [0.0, 7.0, 0.8], rpy: [1.5708, 0.0, 1.5708]}
