<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS's discovery for a node of a fleet, which loads this file unless it is given another.

  By default a node is forgotten after 20 s of silence. On a link that loses a fifth of its packets, finding it again
  then takes up to 13 s. With this lease, a cut of under two minutes needs no discovery at all.
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <participant profile_name="se3_manifold_fleet" is_default_profile="true">
    <rtps><builtin><discovery_config>
      <leaseDuration><sec>120</sec><nanosec>0</nanosec></leaseDuration>
    </discovery_config></builtin></rtps>
  </participant>
</profiles>
