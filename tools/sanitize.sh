#!/usr/bin/env bash
# Builds the kernels with AddressSanitizer and UBSan in a copy of the checkout, and runs their tests there.
set -euo pipefail
cd "$(dirname "$0")/.."
python=$(realpath -s "${VENV:-.venv}/bin/python")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -c --exclude='*.so' --exclude='*.cpp' se3_manifold test setup.py pyproject.toml | tar -x -C "$copy"
cd "$copy"
SE3_SANITIZE=1 "$python" setup.py --quiet build_ext --inplace --parallel 2

# Python is not instrumented, so the runtimes have to be loaded first. It also never frees its own objects.
LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
export LD_PRELOAD ASAN_OPTIONS=detect_leaks=0 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
"$python" -c "from se3_manifold.graph import solver; assert solver.__file__.startswith('$(pwd -P)')"
"$python" -m pytest -q --capture=sys -p xdist -n 2 -k 'not gtsam and not g2o' test/graph/test_solver.py \
  test/graph/test_pose_graph.py test/geometry/test_groups.py test/geometry/test_uncertain.py test/io/test_graph_file.py \
  test/io/test_trajectories.py test/fusion/test_field_cases.py test/fusion/test_restart.py
