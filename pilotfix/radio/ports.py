"""From a radio's channels to the array's ports."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.errors import PilotfixError


def check_channels(channels: Sequence[int], count: int, place: object, hint: str = "") -> None:
    """Refuse a channel that the radio lacks. `hint` says how to get more of them."""
    if max(channels) >= count:
        raise PilotfixError(
            place,
            f"radio.channels names channel {max(channels)}, but the last one here is {count - 1}.",
            f"Channels count from 0. {hint}".strip(),
        )


def in_port_order(samples: NDArray[Any], columns: Sequence[int]) -> NDArray[Any]:
    """`samples[:, columns]` for shape (samples, channels, 2). Copies only if it has to."""
    first = columns[0]
    if list(columns) == list(range(first, first + len(columns))):
        return samples[:, first : first + len(columns)]
    # Moving I and Q as one word is several times faster than moving each.
    pairs = samples.view(f"u{2 * samples.itemsize}")
    ordered = np.empty((len(pairs), len(columns), 1), pairs.dtype)
    for port, column in enumerate(columns):
        ordered[:, port] = pairs[:, column]
    return ordered.view(samples.dtype)
