"""The workloads that results are reported on. Nothing in the solver is tuned on them."""

from . import (
    adatoms,
    autoencoder,
    bundle_adjustment,
    change_points,
    el_nino,
    latent_classes,
    light_spots,
    qaoa,
    seasonal_gp,
    sentiment_flip,
    t5_steering,
    tsne,
)

ENTRIES = (
    seasonal_gp.ENTRY,
    change_points.ENTRY,
    el_nino.ENTRY,
    bundle_adjustment.ENTRY,
    adatoms.ENTRY,
    qaoa.ENTRY,
    latent_classes.ENTRY,
    autoencoder.ENTRY,
    tsne.ENTRY,
    light_spots.ENTRY,
    sentiment_flip.ENTRY,
    t5_steering.ENTRY,
)
