"""The fusion engine: no ROS, no clock, no files."""
