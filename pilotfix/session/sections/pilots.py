"""A user's `pilot`: a table's path, one of the article's allocations, or a 5G NR SRS."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from pilotfix.core.errors import suggest
from pilotfix.core.pilots.srs_tables import BANDWIDTHS, CYCLIC_SHIFTS
from pilotfix.session.fields import FilePath, Invalid, Section


class SeededPilot(Section):
    """Pseudo-random QPSK about the carrier, on every subcarrier or on every fifth."""

    kind: Literal["contiguous", "sparse"]
    count: int = Field(default=256, ge=2, le=65536)
    offset: int = Field(default=0, ge=-65536, le=65536)  # subcarriers
    seed: str | None = None  # None: the user's name


class SrsPilot(Section):
    """A sounding reference signal of TS 38.211 6.4.1.4, on one port and without hopping."""

    kind: Literal["srs"]
    c_srs: int = Field(ge=0, le=63)
    b_srs: int = Field(default=0, ge=0, le=3)
    comb: Literal[2, 4, 8] = 2
    comb_offset: int = Field(default=0, ge=0)
    cyclic_shift: int = Field(default=0, ge=0)
    sequence_id: int = Field(default=0, ge=0, le=65535)
    freq_domain_shift: int = Field(default=0, ge=0, le=268)  # resource blocks
    freq_domain_position: int = Field(default=0, ge=0, le=67)
    carrier_blocks: int | None = Field(default=None, ge=4, le=275)  # None: just wide enough

    @property
    def blocks_needed(self) -> int:
        return self.freq_domain_shift + BANDWIDTHS[self.c_srs][0]

    @model_validator(mode="after")
    def _fits_the_grid(self) -> Self:
        if self.carrier_blocks is None and self.freq_domain_shift:
            cure = "Give the carrier's width, from whose lower edge freq_domain_shift counts."
            raise Invalid("is missing.", cure, "carrier_blocks")
        if self.carrier_blocks is not None and self.carrier_blocks < self.blocks_needed:
            cure = f"Give at least {self.blocks_needed}, or lower c_srs or freq_domain_shift."
            raise Invalid("is too few for this SRS.", cure, "carrier_blocks")
        for key, limit in (("comb_offset", self.comb), ("cyclic_shift", CYCLIC_SHIFTS[self.comb])):
            if getattr(self, key) >= limit:
                raise Invalid(f"is too large for comb {self.comb}.", f"Give 0 to {limit - 1}.", key)
        return self


_FORMS = {"contiguous": "a seeded pilot", "sparse": "a seeded pilot", "srs": "an SRS"}


def _form(pilot: object) -> str | None:
    kind = pilot.get("kind") if isinstance(pilot, dict) else getattr(pilot, "kind", None)
    return _FORMS.get(str(kind), "a table")


def _known_kind(pilot: object) -> object:
    if isinstance(pilot, str) and pilot in _FORMS:
        return {"kind": pilot}
    if isinstance(pilot, dict) and str(kind := pilot.get("kind", "")) not in _FORMS:
        raise Invalid(
            "is not known." if kind else "is missing.", suggest(str(kind), _FORMS), "kind"
        )
    return pilot


PilotSettings = Annotated[
    Annotated[FilePath, Tag("a table")]
    | Annotated[SeededPilot, Tag("a seeded pilot")]
    | Annotated[SrsPilot, Tag("an SRS")],
    Discriminator(_form),
    BeforeValidator(_known_kind),
]
