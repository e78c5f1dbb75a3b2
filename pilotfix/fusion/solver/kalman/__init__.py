"""A Kalman filter and smoother with a border of constants (docs/fusion.md, "The solver").

The chain's state is kept as a function of the constants θ, after de Jong's augmented filter:

    x | θ ~ N(A · [1, θ], P)        −2 log p(rows | θ) = [1, θ]ᵀ information [1, θ]

This is Gaussian elimination, in order of time, of a normal matrix that is banded but for its
border. So cost grows with time alone, and chains that share only θ are filtered apart.

P and A lie side by side as the `moments` [P A], which are (states, width). A `design` (width,) is a
linear function of [x, 1, θ]. That of a row gives its prediction less what was measured.
"""

from pilotfix.fusion.solver.kalman.anchors import reanchor
from pilotfix.fusion.solver.kalman.backward import backward
from pilotfix.fusion.solver.kalman.design import State
from pilotfix.fusion.solver.kalman.forward import SCREENS, SMOOTHS, UPDATES, Tape, forward

__all__ = ["SCREENS", "SMOOTHS", "UPDATES", "State", "Tape", "backward", "forward", "reanchor"]
