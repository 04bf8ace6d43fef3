"""Opening the stored pickles, which were written under NumPy 2. It imports no torch_cnmge."""

import pickle

import numpy as np


class _Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        if np.lib.NumpyVersion(np.__version__) < "1.26.1":  # It lacks NumPy 2's name for its core.
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def load(path):
    with open(path, "rb") as file:
        return _Unpickler(file).load()
