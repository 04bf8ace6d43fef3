"""Benchmarks of torch_cnmge, run as ``python -m benchmarks STUDY``. They are not installed."""

import os

# Every benchmark runs on one thread. Torch and BLAS read these variables once, as they load.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
