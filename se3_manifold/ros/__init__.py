"""The nodes and the bag player: wiring only, and the only place that imports rclpy."""

import os

# The matrices are small: more BLAS threads would only spin.
os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')
