"""The `waveform` section: the OFDM numerology that all users and nodes share."""

from typing import Self

from pydantic import Field, model_validator

from pilotfix.core.time import to_ps
from pilotfix.session.fields import Hertz, Invalid, Seconds, Section


class Waveform(Section):
    """A pilot is `symbols` equal OFDM symbols, each with its prefix."""

    carrier_hz: Hertz
    subcarrier_spacing_hz: Hertz
    fft_size: int = Field(ge=16, le=65536)
    cyclic_prefix: int = Field(ge=0, le=65536)  # samples
    symbols: int = Field(default=1, ge=1, le=256)
    period_s: Seconds | None = None  # None: pilots may come at any time

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.cyclic_prefix > self.fft_size:
            raise Invalid("is longer than fft_size.", "Give it in samples.", "cyclic_prefix")
        if self.carrier_hz < self.sample_rate_hz / 2:
            raise Invalid(
                f"is {self.carrier_hz:g} Hz, less than half the sample rate.",
                "Give it in hertz or with its unit, such as 3.5 GHz.",
                "carrier_hz",
            )
        burst_s = self.burst_samples / self.sample_rate_hz
        if self.period_s is not None and self.period_s < burst_s * (1 - 1e-9):
            raise Invalid(
                f"is shorter than one pilot, which lasts {burst_s:.3g} s.",
                "Lengthen it, or check subcarrier_spacing_hz and symbols.",
                "period_s",
            )
        return self

    @property
    def sample_rate_hz(self) -> float:
        return self.fft_size * self.subcarrier_spacing_hz

    @property
    def burst_samples(self) -> int:
        return self.symbols * (self.fft_size + self.cyclic_prefix)

    @property
    def period_ps(self) -> int | None:
        return None if self.period_s is None else to_ps(self.period_s)
