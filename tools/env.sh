#!/usr/bin/env bash
# Makes a virtual environment with this package, rclpy and tf2_msgs. It uses a sourced ROS 2 if there is one,
# and otherwise the community's ROS wheels (x86-64 only), with the types that interfaces.sh generates.
#   VENV      where (.venv)          PYTHON  with which interpreter (python3)
#   WHEELS    jazzy or kilted        PINS    further pip requirements, such as "numpy==1.21.5"
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$(realpath -m "${VENV:-.venv}")
python=${PYTHON:-python3}
wheels=${WHEELS:-jazzy}
pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
# shellcheck disable=SC2206
pins=(${PINS:-})

if [ -n "${ROS_DISTRO:-}" ] && "$python" -c 'import rclpy, tf2_msgs' 2>/dev/null; then
  echo "Using the sourced ROS 2 $ROS_DISTRO."
  "$python" -m venv --system-site-packages "$venv"
  # ROS's compiled messages need the NumPy that they were built with.
  pins+=("numpy==$("$python" -c 'import numpy; print(numpy.__version__)')")
else
  [ -x "$venv/bin/python" ] || "$python" -m venv "$venv"
  if ! "$venv/bin/python" -c 'import rclpy, tf2_msgs.msg' 2>/dev/null; then
    if [ "$(uname -sm)" != 'Linux x86_64' ]; then
      echo 'The ROS wheels exist for Linux on x86-64 only. Install and source ROS 2, then run this again.' >&2
      exit 1
    fi
    echo "No ROS 2 is sourced: installing the $wheels wheels (about 300 MB)."
    "${pip[@]}" -r "tools/ros-$wheels.txt" "${pins[@]}"
  fi
  tools/interfaces.sh "$venv"
fi

touch "$venv/COLCON_IGNORE"
echo 'Compiling and installing se3_manifold.'
"${pip[@]}" --upgrade 'pip>=23'
log=$("${pip[@]}" --editable '.[workbench]' "${pins[@]}" 2>&1) || { echo "$log" >&2; exit 1; }
