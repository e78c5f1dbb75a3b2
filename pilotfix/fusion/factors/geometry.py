"""The distance between a user and a node, which several factors measure."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel

NEAREST_M = 0.05  # directions have no meaning at the node itself


@kernel
def distance_plus_biases(values: Floats, given: Floats) -> tuple[Floats, Floats]:
    """`Factor.linearise` for z = ‖p − a‖ + b₁ + b₂ + …, with `values` as p, a, b₁, b₂, …"""
    residual, jacobian = np.empty(len(values)), np.ones(values.shape)
    for n in range(len(values)):
        squared = biases = 0.0
        for axis in range(3):
            squared += (values[n, axis] - values[n, 3 + axis]) ** 2
        for t in range(6, values.shape[1]):
            biases += values[n, t]
        distance = math.sqrt(squared)
        residual[n] = given[n, 0] - distance - biases
        for axis in range(3):
            jacobian[n, axis] = (values[n, axis] - values[n, 3 + axis]) / max(distance, NEAREST_M)
            jacobian[n, 3 + axis] = -jacobian[n, axis]
    return residual, jacobian
