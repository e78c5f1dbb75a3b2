"""The search for a burst of unknown time and frequency offset (docs/theory.md, equation 1)."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s, Floats, Integers
from pilotfix.core.compiled import kernel_brief
from pilotfix.core.fourier import padded_spectrum, smooth_size
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.estimation.acquisition.samples import as_complex
from pilotfix.session import Waveform
from pilotfix.session.sections.estimation import ReceiverSettings


@dataclass(frozen=True, slots=True)
class Candidate:
    """Where a burst may be."""

    start: int  # samples, good to a few
    offset: float  # subcarriers, good to a quarter


@lru_cache(maxsize=256)
def share_threshold(ports: int, dimensions: float, false_alarm: float) -> float:
    """The share of whitened energy that noise puts in one template with this probability.

    The share follows Beta(ports, dimensions − ports) whatever the noise's level and colour. That
    of a whole number a and any b passes x with probability (1 − x)ᵇ Σ C(b + j − 1, j) xʲ over
    j < a, which is solved here for the first x. SciPy's inverse is slow to import.
    """
    if dimensions <= ports + 1:
        return 1.0
    rest, orders = dimensions - ports, np.arange(1, ports)
    share, before = 1.0, math.inf
    while before - share > 1e-12 * share:
        log_terms = np.cumsum(np.log(share * (rest + orders - 1) / orders))
        log_sum = float(np.logaddexp.reduce(log_terms, initial=0.0))
        share, before = -math.expm1((math.log(false_alarm) - log_sum) / rest), share
    return share


def whitening_of(values: Complex64s) -> Complex64s:
    """The matrix that makes the rows of (ports, n) orthonormal, and dead or equal ones zero."""
    wide = values.astype(np.complex128)
    gram = wide @ wide.conj().T
    gram += np.eye(len(gram)) * (1e-7 * np.trace(gram).real / len(gram) + 1e-60)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(gram)), np.complex64)


class BurstSearch:
    """Correlates whitened samples with the pilot at every lag and frequency offset.

    It uses only a slice of the pilot's band, which makes every transform shorter.
    """

    def __init__(
        self, waveform: Waveform, pilot: Pilot, settings: ReceiverSettings, ports: int
    ) -> None:
        self._waveform, self._ports = waveform, ports
        self._burst = pilot.samples(waveform)
        self.max_offset = (
            1e-6 * settings.max_offset_ppm * waveform.carrier_hz / waveform.subcarrier_spacing_hz
        )
        self._band = _search_band(pilot.subcarriers, waveform, ports)
        self._plans: dict[int, _Plan] = {}
        # Lags and offsets are each tried about twice per main lobe.
        offsets = 1 + 4 * self.max_offset * len(self._burst) / waveform.fft_size
        self.cell_false_alarm = settings.false_alarm / (2 * len(self._burst) * offsets)

    def find(self, samples: NDArray[Any], overhang: int) -> list[Candidate]:
        """Bursts that lie within the samples, but for `overhang` samples at either end."""
        count, burst = len(samples), len(self._burst)
        if count < burst - overhang:
            return []
        # Twice the burst's length at least, so that whole bins are fine enough as offsets.
        plan = self._plan(burst * max(2, math.ceil((count + 2 * overhang) / burst)))
        signal = as_complex(samples)
        spectrum = padded_spectrum(signal - signal.mean(axis=0), plan.size, axis=0)
        band = spectrum[plan.bins].T
        band = whitening_of(band) @ band
        lags = np.arange(
            math.floor(-overhang / plan.lag_step),
            math.ceil((count - burst + overhang) / plan.lag_step) + 1,
        )
        best, best_shift = np.zeros(len(lags)), np.zeros(len(lags), np.int64)
        for shift in plan.shifts:
            product = _multiply(band, shift + plan.reach, plan.template, plan.lags)
            _keep_best(padded_spectrum(product, plan.lags, axis=1), lags, shift, best, best_shift)
        best *= plan.lags  # for the transform's norm
        dimensions = len(plan.bins) * count / plan.size
        threshold = share_threshold(self._ports, dimensions, self.cell_false_alarm)
        candidates = []
        while best[peak := int(np.argmax(best))] > threshold:
            offset = best_shift[peak] * self._waveform.fft_size / plan.size
            candidates.append(Candidate(round(lags[peak] * plan.lag_step), float(offset)))
            best[np.abs(lags - lags[peak]) * plan.lag_step < 0.9 * burst] = 0
        return candidates

    def _plan(self, samples: int) -> "_Plan":
        if samples not in self._plans:
            size = smooth_size(samples)
            per_subcarrier = size / self._waveform.fft_size
            low, high = (round(edge * per_subcarrier) for edge in self._band)
            reach = math.ceil(self.max_offset * per_subcarrier)
            apart = max(1, size // (2 * len(self._burst)))
            template = np.fft.fft(self._burst, size)[np.arange(low, high + 1) % size]
            self._plans[samples] = _Plan(
                size=size,
                bins=np.arange(low - reach, high + reach + 1) % size,
                reach=reach,
                shifts=np.unique(np.r_[-reach, np.arange(-reach, reach + 1, apart), reach]),
                template=(template.conj() / np.linalg.norm(template)).astype(np.complex64),
                lags=smooth_size(round(1.5 * len(template))),
            )
        return self._plans[samples]


@dataclass(frozen=True, eq=False)
class _Plan:
    """What a search of one length needs."""

    size: int  # of the forward transform
    bins: Integers  # the searched band, widened by `reach` on both sides
    reach: int
    shifts: Integers  # the offsets to try, in bins
    template: Complex64s
    lags: int  # the size of the inverse transform

    @property
    def lag_step(self) -> float:
        return self.size / self.lags


def _search_band(subcarriers: Integers, waveform: Waveform, ports: int) -> tuple[float, float]:
    """The stretch of subcarriers, a sixth of the sample rate or more, that holds most pilots."""
    width = max(waveform.fft_size // 6, 320, 16 * ports)
    stops = np.searchsorted(subcarriers, subcarriers + width)
    counts = stops - np.arange(len(subcarriers))
    fullest = np.flatnonzero(counts >= counts.max() - 1)
    first = fullest[len(fullest) // 2]
    return float(subcarriers[first]) - 0.5, float(subcarriers[stops[first] - 1]) + 0.5


@kernel_brief
def _multiply(band: Complex64s, first: int, template: Complex64s, size: int) -> Complex64s:
    product = np.zeros((len(band), size), np.complex64)
    for port in range(len(band)):
        row, out = band[port, first:], product[port]
        for n in range(len(template)):
            out[n] = row[n] * template[n]
    return product


@kernel_brief
def _keep_best(
    spectra: Complex64s, lags: Integers, shift: int, best: Floats, best_shift: Integers
) -> None:
    for n in range(len(lags)):
        power = 0.0
        for port in range(len(spectra)):
            value = spectra[port, -lags[n]]  # as of the inverse transform
            power += value.real**2 + value.imag**2
        if power > best[n]:
            best[n], best_shift[n] = power, shift
