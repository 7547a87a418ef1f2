# The back end of a SLAM system whose front end sends loop closures and keyframes. docs/slam.md is its recipe.
/**:
  ros__parameters:
    two_d_mode: false          # true for a robot on a floor
    max_poses: 20000           # keyframes keep their poses when the graph is thinned
    # state_file: ~/.ros/slam.db  # keeps the map over a crash or restart

    sources:
      odom: {topic: odom, role: odometry}
      closures: {topic: loop_closure, role: loop_closure}

    # If the lidar's mount is only roughly known, say how roughly, and it is refined as the robot drives:
    # sensors:
    #   lidar: {stddev: [0.02, 0.02, 0.02, 0.01, 0.01, 0.01]}
