"""The `waveform` section: the OFDM numerology that all users and nodes share."""

from pydantic import Field

from pilotfix.core.session.fields import Hertz, Seconds, Section
from pilotfix.core.time import to_ps


class Waveform(Section):
    """A pilot is `symbols` equal OFDM symbols, each with its prefix."""

    carrier_hz: Hertz
    subcarrier_spacing_hz: Hertz
    fft_size: int = Field(ge=16, le=65536)
    cyclic_prefix: int = Field(ge=0, le=65536)  # samples
    symbols: int = Field(default=1, ge=1, le=256)
    period_s: Seconds | None = None  # None: pilots may come at any time

    @property
    def sample_rate_hz(self) -> float:
        return self.fft_size * self.subcarrier_spacing_hz

    @property
    def burst_samples(self) -> int:
        return self.symbols * (self.fft_size + self.cyclic_prefix)

    @property
    def period_ps(self) -> int | None:
        return None if self.period_s is None else to_ps(self.period_s)
