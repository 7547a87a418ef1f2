"""Argument parsing and printing."""

import os

# The matrices are small: more BLAS threads would only spin.
os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')
