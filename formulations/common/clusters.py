"""Clustering of sampled errors by k-means, from a start that needs no seed."""

import warnings

import numpy as np

from formulations.common.arrays import Floats, Ints

LLOYD_ROUNDS = 20


def find_centres(points: Floats, count: int) -> Floats:
    """Up to that many centres, a row each. They start as equal slices along the line of greatest spread."""
    from scipy.cluster.vq import kmeans2

    centred = points - points.mean(axis=0)
    if np.abs(centred).max(initial=0) < 1e-12:
        return np.asarray(points.mean(axis=0, keepdims=True))
    line = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    line *= np.sign(line[np.abs(line).argmax()])
    slices = np.array_split(points[np.argsort(centred @ line)], min(count, len(points)))
    start = np.array([part.mean(axis=0) for part in slices])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # it is dropped below
        centres, _ = kmeans2(points, start, LLOYD_ROUNDS, minit="matrix")
    return np.asarray(centres[np.unique(find_nearest(points, centres))], float)


def find_nearest(points: Floats, centres: Floats) -> Ints:
    """Each point's nearest centre."""
    from scipy.cluster.vq import vq

    return np.asarray(vq(points, centres)[0], np.int64)
