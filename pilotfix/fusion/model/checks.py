"""What a factor promises (docs/factors.md). Compiled code would take a broken promise on trust."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numba.extending import is_jitted

from pilotfix.fusion.model.factor import Factor, Readings
from pilotfix.fusion.model.observations import Observations
from pilotfix.fusion.model.variables import Part, Variable
from pilotfix.fusion.solver.building import Stack, stack
from pilotfix.fusion.solver.linearising import Equation
from pilotfix.fusion.solver.tables import GIVEN, TERMS


class FactorError(TypeError):
    """A mistake in a factor's code, and not in a user's input."""

    def __init__(self, factor: Factor, cause: str, cure: str) -> None:
        super().__init__(f"{type(factor).__name__}: {cause} {cure} See docs/factors.md.")


def parts_of(factor: Factor) -> list[Part]:
    """Its variables, each as a slice."""
    listed = factor.variables
    if isinstance(listed, Variable) or not all(isinstance(x, Variable | Part) for x in listed):
        cure = "A tuple of one needs its comma."
        raise FactorError(factor, "its variables are not a tuple of variables.", cure)
    return [each if isinstance(each, Part) else each[:] for each in listed]


def check_equation(factor: Factor, terms: int) -> None:
    if terms > TERMS:
        cause = f"its variables have {terms} scalars."
        raise FactorError(factor, cause, f"Take slices of them, so that at most {TERMS} are left.")
    if not is_jitted(factor.linearise):
        cure = "Put @staticmethod and then @kernel above it."
        raise FactorError(factor, "linearise is not a static kernel.", cure)
    if not _fits(factor.linearise, terms):
        cure = f"Return new arrays of floats, with the shapes (rows,) and (rows, {terms})."
        raise FactorError(factor, "linearise returns no residuals and Jacobian.", cure)


@cache
def _fits(equation: Equation, terms: int) -> bool:
    rows = TERMS + 1  # unlike any number of terms, so that a transpose shows
    found = equation(np.ones((rows, terms)), np.zeros((rows, GIVEN)))
    arrays = [each for each in found if isinstance(each, np.ndarray)]
    shapes = [each.shape for each in arrays if each.dtype == float and each.flags.c_contiguous]
    return shapes == [(rows,), (rows, terms)]


def readings_of(factors: Sequence[Factor], heard: Observations, pilots: int) -> Stack:
    """Of all factors, at so many pilots."""
    owners = [len(heard.node) if each.per_link else pilots for each in factors]
    readings = [each.observe(heard) for each in factors]
    for factor, found, count in zip(factors, readings, owners, strict=True):
        if found:
            _check_readings(factor, found, count)
    return stack(readings, owners)


def _check_readings(factor: Factor, found: Readings, owners: int) -> None:
    sigma, given = np.shape(found.sigma), np.shape(found.given)
    if len(given) != 2 or sigma != given[:1] or given[1] > GIVEN:
        cause = f"observe gives a sigma of the shape {sigma}, and a given of the shape {given}."
        raise FactorError(factor, cause, f"They must be arrays, (rows,) and (rows, up to {GIVEN}).")
    if given[0] % owners:
        kind = "links" if factor.per_link else "pilots"
        cure = "Give equally many for each. What belongs to the user alone has per_link = False."
        raise FactorError(factor, f"observe gives {given[0]} rows for {owners} {kind}.", cure)
