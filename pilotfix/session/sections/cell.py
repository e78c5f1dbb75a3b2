"""The `cell` section and a phone's `srs`, which take the place of `waveform` and `pilot`."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from pilotfix.core.errors import PilotfixError
from pilotfix.core.pilots.numerology import PREFIX, SUBCARRIERS_PER_BLOCK, Numerology
from pilotfix.core.pilots.srs import SrsResource
from pilotfix.session.fields import FilePath, Hertz, Invalid, Section
from pilotfix.session.sections.waveform import Waveform
from pilotfix.session.srs.fields import parse_resource
from pilotfix.session.srs.logs import read_resource

_SPACINGS_HZ = (15_000, 30_000, 60_000)
_SIZE_STEP = PREFIX.denominator  # of FFT sizes at which every prefix is whole samples
_USUAL_SIZES = (128, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
_FULLEST = 0.9  # of the sample rate: the rest is for a radio's filters


class CellSettings(Section):
    """An FR1 carrier. Its resource grid is centred on `carrier_hz`."""

    carrier_hz: Annotated[float, Field(ge=4e8, le=7.2e9)]
    subcarrier_spacing_hz: Hertz
    resource_blocks: int = Field(ge=4, le=275)
    sample_rate_hz: Hertz | None = None  # None: the radios', or else the usual one for this width

    @model_validator(mode="after")
    def _is_standard(self) -> Self:
        if self.subcarrier_spacing_hz not in _SPACINGS_HZ:
            cause = f"is {self.subcarrier_spacing_hz:g} Hz."
            raise Invalid(cause, "Give 15 kHz, 30 kHz or 60 kHz.", "subcarrier_spacing_hz")
        if self.sample_rate_hz and not self.suits(self.sample_rate_hz):
            raise Invalid(
                f"is {self.sample_rate_hz / 1e6:.9g} MS/s.",
                f"Give a multiple of {_SIZE_STEP * self.subcarrier_spacing_hz / 1e6:g} MS/s that "
                f"holds the carrier, such as {self._usual_rate_hz / 1e6:g}. A radio may have "
                "another sample_rate_hz of its own.",
                "sample_rate_hz",
            )
        return self

    @property
    def numerology(self) -> Numerology:
        return Numerology(round(self.subcarrier_spacing_hz))

    def suits(self, sample_rate_hz: float) -> bool:
        """Whether symbols can be demodulated at this rate, without resampling."""
        size = sample_rate_hz / self.subcarrier_spacing_hz
        return (
            size % _SIZE_STEP == 0 and SUBCARRIERS_PER_BLOCK * self.resource_blocks < size <= 16384
        )

    def waveform(self, resources: Collection[SrsResource]) -> Waveform:
        """The nearest plain waveform. Its period is the longest that all the phones' fit."""
        size = round((self.sample_rate_hz or self._usual_rate_hz) / self.subcarrier_spacing_hz)
        slots = math.gcd(*(each.period for each in resources))
        return Waveform(
            carrier_hz=self.carrier_hz,
            subcarrier_spacing_hz=self.subcarrier_spacing_hz,
            fft_size=size,
            cyclic_prefix=int(PREFIX * size),
            symbols=max(each.symbol_count for each in resources),
            period_s=slots / (1000 * self.numerology.slots_per_subframe),
        )

    @property
    def _usual_rate_hz(self) -> float:
        least = SUBCARRIERS_PER_BLOCK * self.resource_blocks / _FULLEST
        return self.subcarrier_spacing_hz * next(size for size in _USUAL_SIZES if size >= least)


class _InFile(Section):
    file: FilePath
    line: int | None = Field(default=None, ge=1)


def _inline(typed: object, info: ValidationInfo) -> object:
    """A file is read at once: a session's copies must outlive the log that a gNB overwrites."""
    if isinstance(typed, str | Path):
        typed = {"file": typed}
    if not isinstance(typed, dict):
        raise Invalid("is neither a file nor an SRS-Resource.", "Give a path, or its fields.")
    if "file" not in typed:
        parse_resource(typed)
        return typed
    source = _InFile.model_validate(typed, context=info.context)
    try:
        return read_resource(source.file, source.line)
    except PilotfixError as error:
        raise Invalid(f"cannot be read from {error.place}: {error.cause}", error.cure) from None


SrsFields = Annotated[dict[str, object], BeforeValidator(_inline)]
