# The defaults, and the other kinds of source as comments. docs/parameters.md lists every key.
# `se3-manifold init BAG` writes such a file for your own robot.
/**:
  ros__parameters:
    two_d_mode: false          # true for a robot on a floor: z, roll and pitch are then 0
    map_frame: map
    odom_frame: odom
    base_frame: base_link
    publish_tf: true           # map -> odom
    publish_odom_tf: false     # odom -> base_link too, if the driver does not send it
    reject_outliers: true
    max_poses: 20000           # a ceiling: many laps of a small area are thinned sooner
    # state_file: ~/.ros/map.db  # keeps the map over a crash or restart
    # map_file: /maps/hall.db    # localises in a saved map, and never writes it
    keep_history: 0.0          # days of odometry to keep on disk; 0 keeps all
    on_time_jump: auto         # when time goes back: a new map under use_sim_time, else the same one

    sources:
      odom: {topic: odom, role: odometry}
      loop_closure: {topic: loop_closure, role: loop_closure}
      # imu: {topic: imu/data, role: imu, heading: false}
      # visual: {topic: vio/odom, role: odometry, level: true}
      # amcl: {topic: amcl_pose, role: pose}
      # beacon: {topic: uwb/pose, role: pose, frame: uwb_link, use: x y}
      # gps: {topic: fix, role: gnss}
      # tags: {topic: /tf, role: landmark, message: tf2_msgs/TFMessage, child: "tag36h11:*"}

    # Each of these gets sensors/<frame>/pose. With a stddev, its mount is refined as the robot drives.
    # sensors:
    #   camera_link: {parent: base_link, xyz: [0.2, 0.0, 0.5], rpy: [0.0, 0.3, 0.0],
    #                 stddev: [0.01, 0.01, 0.01, 0.02, 0.02, 0.02]}
