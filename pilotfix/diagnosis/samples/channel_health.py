"""Figures for each channel of a radio, and the faults that they point to (docs/first-light.md)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Complex64s, Floats, Integers
from pilotfix.core.records import Block
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.session import Waveform

_CLIPPING_SHARE = 1e-5
_DEAD_DB = 30.0  # below the loudest channel
_GAIN_SPREAD_DB = 10.0  # of the noise, below the middle channel's
_DEAF_DB = 15.0  # of the pilot's SNR, below the middle channel's
_USABLE_SNR_DB = 0.0
_COHERENCE = 0.8
_LEAST_PILOTS = 3  # to judge coherence by
_DELAY_SAMPLES = 0.7
_DELAY_STEPS = 16  # to a sample


def _decibels(power: Floats) -> Floats:
    return 10 * np.log10(np.maximum(power, 1e-20))


@dataclass(frozen=True)
class Levels:
    """Each has shape (ports,). 0 dBFS is a tone that just clips."""

    level_dbfs: Floats  # with DC taken out
    peak_dbfs: Floats  # of I or Q
    clipped_share: Floats

    @classmethod
    def of(cls, blocks: Sequence[Block], full_scale: float) -> "Levels":
        ports, count = blocks[0].samples.shape[1], sum(len(block.samples) for block in blocks)
        energy, peak, clipped = np.zeros((3, ports))
        for block in blocks:
            rows = np.array(block.samples.transpose(1, 2, 0), np.float32, order="C") / full_scale
            energy += np.nan_to_num(rows, copy=False).var(axis=2).sum(axis=1) * rows.shape[2]
            size = np.abs(rows).max(axis=1)
            peak = np.maximum(peak, size.max(axis=1))
            clipped += np.count_nonzero(size >= 0.999, axis=1)
        if peak.max() > 1.001:  # floats in a scale of their own, which cannot have clipped at 1
            clipped[:] = 0
        return cls(_decibels(energy / count), _decibels(peak**2), clipped / count)


@dataclass(frozen=True)
class PilotHealth:
    """One user's pilots. Arrays have shape (ports,), and compare each with a typical port."""

    count: int
    offset_ppm: float
    snr_db: Floats  # on one subcarrier
    noise_db: Floats
    coherence: Floats  # the mean cosine of the phase's change from one pilot to the next
    phase_deg: Floats  # at the last pilot
    delay_samples: Floats

    @classmethod
    def of(cls, estimates: Sequence[ChannelEstimate], waveform: Waveform) -> "PilotHealth":
        grid = estimates[0].grid
        values = np.array([estimate.values for estimate in estimates])  # (pilots, ports, tones)
        noise = _noise(values, grid.subcarriers)
        snr_db = _decibels(np.mean(np.abs(values) ** 2, axis=(0, 2)) / (noise + 1e-30) - 1)
        reference = int(np.argmax(snr_db > snr_db.max() - _DEAF_DB))  # the first that hears well

        spectra = np.zeros((*values.shape[:2], _DELAY_STEPS * waveform.fft_size), np.complex64)
        spectra[..., grid.subcarriers] = values * values[:, reference, None].conj()
        reach = _DELAY_STEPS * min(8, waveform.fft_size // (4 * grid.comb))
        lags = np.arange(-reach, reach + 1)
        correlation = np.array([np.fft.ifft(pilot)[:, lags] for pilot in spectra])
        best = np.sum(np.abs(correlation) ** 2, axis=0).argmax(axis=1)
        phasors = correlation[:, np.arange(len(best)), best]  # (pilots, ports)
        changes = np.angle(phasors[1:] * phasors[:-1].conj())
        offset_hz = np.mean([estimate.frequency_offset_hz or 0.0 for estimate in estimates])
        return cls(
            len(estimates),
            1e6 * float(offset_hz) / waveform.carrier_hz,
            snr_db,
            _decibels(noise),
            np.cos(changes).mean(axis=0) if len(changes) else np.full(len(best), np.nan),
            np.angle(phasors[-1], deg=True),
            lags[best] / _DELAY_STEPS,
        )


def _noise(values: Complex64s, subcarriers: Integers) -> Floats:
    """Each port's noise variance, from the roughness of (pilots, ports, subcarriers).

    Once its delay is taken out a channel is smooth, and third differences leave only noise. The
    receiver's own figure is for all ports, and counts a strong path's side lobes in.
    """
    comb = np.median(np.diff(subcarriers))
    turns = np.sum(values[..., 1:] * values[..., :-1].conj(), axis=(1, 2), keepdims=True)
    level = values * np.exp(-1j * np.angle(turns) * subcarriers / comb)
    order = min(3, len(subcarriers) - 1)
    rough = np.abs(np.diff(level, order)) ** 2
    # The median passes over holes in the pilot.
    return np.asarray(np.median(rough, axis=(0, 2)) / (math.comb(2 * order, order) * math.log(2)))


def clearest(pilots: Mapping[str, PilotHealth]) -> str | None:
    """The user by whom to judge the channels."""
    return max(pilots, key=lambda user: float(np.median(pilots[user].snr_db)), default=None)


def diagnose(
    levels: Levels, pilots: Mapping[str, PilotHealth], channels: Sequence[int]
) -> list[str]:
    """The first fault of each port, as a sentence with its cure."""
    user = clearest(pilots)
    faults = [_fault(port, levels, pilots[user] if user else None) for port in range(len(channels))]
    return [
        f"Port {port} (channel {channel}) {fault}"
        for port, (channel, fault) in enumerate(zip(channels, faults, strict=True))
        if fault
    ]


def _below_most(values: Floats, port: int) -> float:
    """By how much the port is under the median, or with two ports under the other one."""
    return float(np.sort(values)[len(values) // 2] - values[port])


def _fault(port: int, levels: Levels, pilot: PilotHealth | None) -> str | None:
    if levels.level_dbfs[port] < max(levels.level_dbfs.max() - _DEAD_DB, -150):
        return "is dead. Check that this channel is enabled and tuned."
    if levels.clipped_share[port] > _CLIPPING_SHARE:
        return "clips. Lower radio.gain_db, or the transmitter's gain."
    noise_db = pilot.noise_db if pilot else levels.level_dbfs
    if (gap_db := _below_most(noise_db, port)) > _GAIN_SPREAD_DB:
        return f"has {gap_db:.0f} dB less noise than the others. Its gain may not have been set."
    if pilot is None:
        return None
    if (gap_db := _below_most(pilot.snr_db, port)) > _DEAF_DB:
        return (
            f"hears the pilot {min(gap_db, 99):.0f} dB worse than the others. Check its antenna "
            "and cable, unless it faces away."
        )
    if pilot.snr_db[port] < _USABLE_SNR_DB:
        return None
    if pilot.count >= _LEAST_PILOTS and pilot.coherence[port] < _COHERENCE:
        return "does not hold its phase. Keep the transmitter still; the channels must share an LO."
    if abs(late := pilot.delay_samples[port]) > _DELAY_SAMPLES:
        return f"is out of step by {late:.1f} samples. Check the cable lengths and the chips' sync."
    return None
