"""Snapshots as datasets: reading, featurizing, caching and storing."""

from koopnet.data.cluster import Cluster
from koopnet.data.dataset import OrbitalDataset
from koopnet.data.featurization import Resources, featurize, load_dataset
from koopnet.data.reading import read
from koopnet.data.storage import save_dataset

__all__ = [
    "Cluster",
    "OrbitalDataset",
    "Resources",
    "featurize",
    "load_dataset",
    "read",
    "save_dataset",
]
