"""The workloads that results are reported on. Nothing in the solver is tuned on them."""

import importlib

_MODULES = """
    seasonal_gp change_points el_nino bundle_adjustment adatoms qaoa latent_classes autoencoder tsne
    light_spots sentiment_flip t5_steering
"""
ENTRIES = [importlib.import_module(f".{name}", __name__).ENTRY for name in _MODULES.split()]
