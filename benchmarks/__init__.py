"""Benchmarks of torch_cnmge against other global optimisers. Not part of the installed package."""

import os

# BLAS libraries read these once, as they load, so they are set before any benchmark imports NumPy.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
