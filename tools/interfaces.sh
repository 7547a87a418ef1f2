#!/usr/bin/env bash
# Generates the message and service types that the ROS wheels lack, into the virtual environment that is named.
# Those that it has already are left alone.
set -euo pipefail
venv=$(realpath "$1")
cd "$(dirname "$0")/.."
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
export PATH="$venv/bin:$PATH" AMENT_PREFIX_PATH="$venv"

for module in tf2_msgs.msg geographic_msgs.msg robot_localization.srv; do
  package=${module%.*}
  "$venv/bin/python" -c "import $module" 2>/dev/null && continue
  echo "Generating $package."
  # These name an include folder that the wheels do not have.
  sed -i 's|INTERFACE_INCLUDE_DIRECTORIES ".*"|INTERFACE_INCLUDE_DIRECTORIES ""|' "$venv"/share/*/cmake/*generator_pyExport.cmake
  {
    cmake -S "tools/$package" -B "$build/$package" -G Ninja -Wno-dev -DBUILD_TESTING=OFF -DCMAKE_PREFIX_PATH="$venv" \
      -DCMAKE_INSTALL_PREFIX="$venv" -DPython3_EXECUTABLE="$venv/bin/python" &&
      cmake --build "$build/$package" && cmake --install "$build/$package"
  } >"$build/log" 2>&1 || { cat "$build/log" >&2; exit 1; }
done
