# One file for every robot of a fleet, and for its base station. docs/fleet.md says how to start them.
/**:
  ros__parameters:
    two_d_mode: true           # the same on all of them
    # state_file: ~/.ros/fleet.db  # each computer keeps its own

    fleet:
      topic: /fleet            # absolute, so that it is one topic in every namespace

    # These topics are relative, so each robot has its own. Its namespace is also its name in the fleet.
    sources:
      odom: {topic: odom, role: odometry}
      closures: {topic: loop_closure, role: loop_closure}
      # gps: {topic: gps/fix, role: gnss}  # a robot that gets none is then localised through its peers
