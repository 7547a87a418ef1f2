<?xml version="1.0"?>
<package format="3">
  <name>geographic_msgs</name>
  <version>0.0.0</version>
  <description>GeoPoint alone, for environments whose ROS comes from wheels, which lack it.</description>
  <maintainer email="maintainers@se3-manifold.example">The se3_manifold maintainers</maintainer>
  <license>MIT</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
