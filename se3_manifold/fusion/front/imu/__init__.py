"""An IMU in the front end: its samples are summed up, checked against the odometry, and sent on at a low rate."""
