"""When the channel begins: a direct path, and reverberation behind it.

On each port the channel is Gaussian. Its power against delay is a spike at the onset, then an
exponential tail, all on a flat floor. See docs/theory.md, equations 8 and 9.
"""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats
from pilotfix.core.compiled import inlined, inner, kernel
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.algebra.matrices import largest, unit_phasor
from pilotfix.estimation.algebra.products import product
from pilotfix.estimation.delay import DelayGrid
from pilotfix.estimation.paths.dense.profiles import MIDDLE, ORDER, STEP, Profiles, profiles

# In resolution cells.
_TAP_REACH = 7.0
_EARLIEST = 12.0  # before the strongest path
_FILTER_ERROR = 0.025  # what it does to the onset that a filter is known only roughly
_EDGE_LEAD = 0.7  # the leading edge is 0.2 to 1.2 cells ahead of its path
_EDGE = 0.03  # it is the first tap with this share of the strongest's power
_LOOKS = 4  # few echoes come just after the onset, so further ports see only the same ones
_LESSON_S, _MEMORY_S = 0.2, 0.7  # how often and for how long the profile's shape is learnt
_FILTER_LESSONS = 8  # the filter is learnt at so many first lessons, and then at one in so many
_NO_LESSON, _OF_SHAPE, _OF_FILTER_TOO = range(3)


class Onset(NamedTuple):
    """The direct path, through the filter that best rejects what follows it."""

    delay_s: float
    sigma_s: float
    snapshot: Complexes  # (ports,): its gain at the centre of the band
    variance: float  # of the reverberation and noise in each of those


def suits(grid: DelayGrid) -> bool:
    """A band with holes has side lobes that would pass for an earlier path.

    On fewer subcarriers, the search for the leading edge would wrap round to the echoes.
    """
    return len(grid.slots) >= max(0.8 * grid.width, 2 * _EARLIEST)


class Pattern(NamedTuple):
    """What is the same for all pilots with one pattern of subcarriers."""

    known: Profiles
    search: tuple[int, int]  # taps: how far before the peak the edge may be, and the onset after it
    last_turn: complex
    to_centre: float  # radians for each tap: the taps' phase is that at the band's lower edge
    step_s: float
    resolution_s: float


# The strongest tap, the power below which a tap is noise, the lesson, and the share of the earlier
# lessons that it keeps.
Look = tuple[float, float, float, float]


class OnsetFinder:
    """Finds the onset by maximum likelihood, and learns the shape of the room's profile."""

    def __init__(self, grid: DelayGrid) -> None:
        self._grid, known = grid, profiles(tuple(grid.slots.tolist()))
        taps_per_cell = grid.resolution_s / grid.step_s
        self._reach = math.ceil(_TAP_REACH * taps_per_cell)
        earliest = min(round(_EARLIEST * taps_per_cell), grid.size // 4)
        self.pattern = Pattern(
            known,
            (earliest, round(_EDGE_LEAD * taps_per_cell)),
            grid.last_turn,
            -math.pi * grid.slots.item(-1) / grid.size,
            grid.step_s,
            grid.resolution_s,
        )
        self.scores: Floats = np.zeros(sum(known.weights.shape[:2]))  # each filter's, each shape's
        self._unlearnt_s, self._lessons = math.inf, 0
        self._gain: Floats | None = None
        self.projection = self._from_taps(None)

    def find(self, estimate: ChannelEstimate, whitening: Complex64s, interval_s: float) -> Onset:
        """`interval_s` is the time since the last pilot."""
        steps = np.array([(0, *self.look(estimate, interval_s))])
        own = estimate.profile.taps[None], whitening[None], self.projection[None], self.scores[None]
        found, snapshots = onsets_in(self.pattern, steps, *own)
        delay_s, sigma_s, variance = found[0].tolist()
        return Onset(delay_s, sigma_s, snapshots[0], variance)

    def look(self, estimate: ChannelEstimate, interval_s: float) -> Look:
        """Get ready for `onsets_in` on the next pilot."""
        grid, lesson, kept = self._grid, _NO_LESSON, 1.0
        if estimate.gain is not self._gain:
            if not np.array_equal(estimate.gain, self._gain):  # type: ignore[arg-type]
                self.projection = self._from_taps(estimate.gain)
            self._gain = estimate.gain
        self._unlearnt_s += interval_s
        if self._unlearnt_s > 0.99 * _LESSON_S:
            self._lessons += 1
            of_filter = self._lessons <= _FILTER_LESSONS or self._lessons % _FILTER_LESSONS == 0
            lesson = _OF_FILTER_TOO if of_filter else _OF_SHAPE
            kept, self._unlearnt_s = math.exp(-self._unlearnt_s / _MEMORY_S), 0.0
        floor = 8 * grid.taper_energy * estimate.noise * len(estimate.values)
        return float(round(estimate.delay_s / grid.step_s)), floor, lesson, kept

    def _from_taps(self, gain: Floats | None) -> Complexes:
        """The matrix (taps, order) that does to the taps what the basis does to the channel."""
        window, basis = np.arange(-self._reach, self._reach + 1), self.pattern.known.basis
        taps = np.exp(1j * math.tau * np.outer(self._grid.slots, window) / self._grid.size)
        wanted = basis if gain is None else basis / gain[:, None]
        gram = taps.conj().T @ taps + 1e-9 * len(taps) * np.eye(len(window))
        return np.ascontiguousarray(np.linalg.solve(gram, taps.conj().T @ wanted), complex)


def warm_up_onsets() -> None:
    """Compile `onsets_in`, which needs none of a node's other kernels."""
    finder, none = OnsetFinder(DelayGrid(np.arange(32), 1.0)), np.zeros((0, 1, 1), np.complex64)
    own = finder.projection[None], finder.scores[None]
    onsets_in(finder.pattern, np.zeros((0, 5)), none, none, *own)


@kernel
def onsets_in(
    pattern: Pattern,
    steps: Floats,
    taps: Complex64s,
    whitenings: Complex64s,
    projections: Complexes,
    scores: Floats,
) -> tuple[Floats, Complexes]:
    """Each pilot's `Onset`: a row of its delay, sigma and variance; and its snapshot.

    A pilot's row of `steps` begins with its place in the last three arrays, and its `Look`.
    A lesson changes the `scores`.
    """
    known, (pilots, ports, _), filters = pattern.known, taps.shape, len(pattern.known.weights)
    found, snapshots = np.empty((pilots, 3)), np.zeros((pilots, ports), np.complex128)
    for n in range(pilots):
        row, (peak, floor, lesson, kept) = int(steps[n, 0]), steps[n, 1:5]
        whitening, projection = whitenings[row], projections[row]
        tap, values, gram = _around_edge(
            taps[n], int(peak), pattern.search, pattern.last_turn, floor, whitening, projection
        )
        of_filters, of_shapes = scores[row, :filters], scores[row, filters:]
        if lesson != _NO_LESSON:
            _learn(known, gram, of_filters, of_shapes, lesson == _OF_FILTER_TOO, kept)
        radio_filter, shape = largest(of_filters), largest(of_shapes)
        precisions = known.precisions[radio_filter, shape]
        even, odd = _misfits(gram, precisions, known.turns, known.between)
        shift, sigma, spike, least = _likeliest(even, odd, ports)
        for i in range(ORDER):
            weight = unit_phasor(pattern.to_centre * tap) * known.weights[radio_filter, shape, i]
            weight *= unit_phasor(math.tau * shift * known.frequencies[i])
            for port in range(ports):
                snapshots[n, port] += weight * values[port, i]
        found[n, 0] = tap * pattern.step_s + shift * pattern.resolution_s
        found[n, 1] = math.hypot(sigma, _FILTER_ERROR * (radio_filter > 0)) * pattern.resolution_s
        found[n, 2] = least / values.size * known.variances[radio_filter, shape, spike]
    return found, snapshots


@inlined
def _learn(
    known: Profiles, gram: Complexes, of_filters: Floats, of_shapes: Floats, both: bool, kept: float
) -> None:
    """The room's shape changes as the user moves. The radios' filters stay as they are."""
    before, fits = largest(of_filters), np.empty((len(of_filters), len(of_shapes)))
    for n in range(len(of_filters)):
        if both or n == before:
            precisions = known.precisions[n].reshape(-1, len(gram))
            _score_shapes(*_misfits(gram, precisions, known.turns, known.between), fits[n])
        if both:
            of_filters[n] += fits[n, largest(fits[n])]
    best = largest(of_filters)
    for shape in range(len(of_shapes)):
        of_shapes[shape] = kept * (best == before) * of_shapes[shape] + fits[best, shape]


@inner
def _tapered_power(taps: Complex64s, tap: int, last_turn: complex) -> float:
    """Under the taper of the noise estimate, whose side lobes cannot pass for a path."""
    power, mask = 0.0, taps.shape[1] - 1
    for port in range(len(taps)):
        value = taps[port, (tap + 1) & mask] - (1 + last_turn) * taps[port, tap & mask]
        value += last_turn * taps[port, (tap - 1) & mask]
        power += value.real**2 + value.imag**2
    return power


@inlined
def _around_edge(
    taps: Complex64s,
    peak: int,
    search: tuple[int, int],
    last_turn: complex,
    floor: float,
    whitening: Complex64s,
    projection: Complexes,
) -> tuple[int, Complexes, Complexes]:
    """A tap within a cell of the onset; the channel y there (ports, order); Σ yᵢ* yⱼ (pairs,)."""
    ports, top = len(taps), _tapered_power(taps, peak, last_turn)
    tap = peak - search[0] + 1
    while tap < peak and _tapered_power(taps, tap, last_turn) < max(_EDGE * top, floor):
        tap += 1
    tap += search[1]
    values = np.zeros((ports, ORDER), np.complex128)
    for n in range(len(projection)):
        at = (tap + n - len(projection) // 2) & (taps.shape[1] - 1)
        for port in range(ports):
            white = 0j
            for other in range(ports):
                white += whitening[port, other] * taps[other, at]
            for i in range(ORDER):
                values[port, i] += white * projection[n, i]
    gram, pair = np.zeros(ORDER * (ORDER + 1) // 2, np.complex128), 0
    for i in range(ORDER):
        for j in range(i, ORDER):
            for port in range(ports):
                gram[pair] += values[port, i].conjugate() * values[port, j]
            pair += 1
    return tap, values, gram


@kernel
def _misfits(
    gram: Complexes, precisions: Complexes, turns: Floats, between: Floats
) -> tuple[Floats, Floats]:
    """Σ yᴴ C⁻¹ y for each row of precisions (rows, pairs), as an even and an odd part.

    Each has shape (rows, onsets a side). After the middle they add up, and before it they subtract.
    """
    parts = np.empty((2, len(precisions), len(gram)))
    for row in range(len(precisions)):
        for pair in range(len(gram)):
            term = precisions[row, pair] * gram[pair]
            parts[0, row, pair], parts[1, row, pair] = term.real, term.imag
    even, odd = product(parts[0], turns[0]), product(parts[1], turns[1])
    return product(even, between[0]), product(odd, between[1])


@inner
def _score_shapes(even: Floats, odd: Floats, scores: Floats) -> None:
    """−log of the misfit at the best spike and onset. The rows are shapes × spikes."""
    spikes, least = len(even) // len(scores), np.empty(even.shape[1])
    for shape in range(len(scores)):
        for n in range(len(least)):
            least[n] = math.inf
        for row in range(shape * spikes, (shape + 1) * spikes):
            evens, odds = even[row], odd[row]
            for n in range(len(least)):
                least[n] = min(least[n], evens[n] - abs(odds[n]))
        lowest = math.inf
        for misfit in least:
            lowest = min(lowest, misfit)
        scores[shape] = -math.log(max(lowest, 1e-300))


@inlined
def _likeliest(even: Floats, odd: Floats, ports: int) -> tuple[float, float, int, float]:
    """The onset's mean and sigma in cells, the best spike and its misfit. Rows are spikes."""
    misfits, least, best = np.empty((2, even.shape[1])), math.inf, 0
    for n in range(even.shape[1]):
        before = after = math.inf
        for spike in range(len(even)):
            before = min(before, even[spike, n] - odd[spike, n])
            after = min(after, even[spike, n] + odd[spike, n])
            if min(before, after) < least:
                least, best = min(before, after), spike
        misfits[0, n], misfits[1, n] = before, after
    # With the scale unknown, the likelihood is a power of the misfit.
    least, looks = max(least, 1e-300), ORDER * min(ports, _LOOKS)
    total, first, second = 1e-300, 0.0, 0.0
    for side in range(2):
        for n in range(even.shape[1]):
            if misfits[side, n] < 2 * least:
                chance = (least / max(misfits[side, n], least)) ** looks
                shift = MIDDLE + (2 * side - 1) * (n + 0.5) * STEP
                total, first = total + chance, first + chance * shift
                second += chance * shift**2
    shift = first / total
    return shift, math.sqrt(max(second / total - shift**2, 0.0) + STEP**2 / 12), best, least
