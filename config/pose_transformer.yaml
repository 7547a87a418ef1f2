# Takes a camera's pose on `in`, and gives the robot's on `out`, with the mount's uncertainty added.
/**:
  ros__parameters:
    frame: camera_link
    target_child_frame: base_link
    target_frame: ""           # empty: stay in the message's frame
    sensors:
      camera_link:
        parent: base_link
        xyz: [0.2, 0.0, 0.5]   # without xyz and rpy, the mount is read from /tf_static or /tf
        rpy: [0.0, 0.3, 0.0]
        stddev: [0.01, 0.01, 0.01, 0.02, 0.02, 0.02]
