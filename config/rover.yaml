# An outdoor rover with wheels and GNSS, under Nav2. docs/rover.md is its recipe.
/**:
  ros__parameters:
    two_d_mode: true           # false on hills, together with an IMU
    publish_odom_tf: false     # true if the wheels' driver does not send odom -> base_link

    # The map's origin: put a point of your own site here, with its altitude as your receiver reports it.
    # The map then stays in place from run to run. Its x is east, as Nav2's GPS waypoints expect.
    datum: {latitude: 48.137, longitude: 11.575, altitude: 520.0}

    sources:
      wheels: {topic: odom, role: odometry}
      gps: {topic: gps/fix, role: gnss}
      # imu: {topic: imu/data, role: imu}

    # If /tf_static does not have the antenna:
    # sensors:
    #   gps_link: {xyz: [-0.3, 0.0, 1.2]}
