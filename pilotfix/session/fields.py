"""The building blocks of the session file's sections."""

import os
import re
import unicodedata
from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from pilotfix.core.errors import suggest
from pilotfix.files.text import quoted
from pilotfix.session.units import in_unit_of

MAX_NAME_CHARACTERS = 64

# Names go into file names, CSV cells and pages. A spreadsheet runs a cell that begins with
# = + - or @, and Windows takes "c:" as a drive.
_NAME = re.compile(r"\w(?!:)[\w .:+#@&'()-]*(?<![ .])")


class Invalid(ValueError):
    """For validators to raise. The message reads '<key's full name> <cause> <cure>'.

    `key` leads from the value being checked to the one at fault.
    """

    def __init__(self, cause: str, cure: str, *key: str | int) -> None:
        super().__init__(f"{'.'.join(map(str, key))} {cause} {cure}".strip())
        self.cause, self.cure, self.key = cause, cure, key


class Section(BaseModel):
    """A mapping with fixed keys. A key that ends in a unit also takes text such as `3.5 GHz`."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        protected_namespaces=(),  # or pydantic 2.9 warns of keys such as model_error
    )

    @property
    def derived_keys(self) -> set[str]:
        """Those that only follow from others, and so are never saved."""
        return set()

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, content: object) -> object:
        if content is None:  # a heading with nothing under it
            return {}
        if not isinstance(content, dict):
            return content
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in content:
            if key not in known and key not in cls.model_fields:
                raise Invalid("is not a known key.", _key_cure(str(key), known), key)
        return {key: in_unit_of(key, value) for key, value in content.items()}


def _key_cure(key: str, known: list[str]) -> str:
    if key.isdigit():
        return "Write decimals with a point, not a comma."
    if ":" in key:
        return "Put a space after the colon."
    return suggest(key, [name for name in known if name.startswith(f"{key.lower()}_")] or known)


def _checked_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name)
    # Vowel signs of many scripts are marks, which \w does not take for letters.
    letters = "".join(c for c in name if not unicodedata.category(c).startswith("M"))
    if len(name) > MAX_NAME_CHARACTERS or not _NAME.fullmatch(letters):
        raise Invalid(
            f"cannot have the name {quoted(name)}.",
            f"Begin with a letter or a digit, and use at most {MAX_NAME_CHARACTERS} letters, "
            "digits, spaces and _ - . : + # @ & ' ( ).",
        )
    return name


def _typed_path(typed: object) -> object:
    if isinstance(typed, Path):
        return typed
    if not isinstance(typed, str | int | float) or not str(typed).strip() or "\0" in str(typed):
        raise Invalid("is not a path.", "Give a file's path, relative to this file.")
    return Path(os.path.expanduser(str(typed).strip().replace("\\", "/")))  # noqa: PTH111


def _beside_session(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context["folder"], path) if info.context else path


FilePath = Annotated[Path, BeforeValidator(_typed_path), AfterValidator(_beside_session)]
Name = Annotated[str, AfterValidator(_checked_name)]
Hertz = Annotated[float, Field(ge=1, le=1e13)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Moderate = Annotated[float, Field(ge=-1e8, le=1e8)]  # holds map coordinates, and is safe to square
Triple = tuple[Moderate, Moderate, Moderate]
_Sigma = Annotated[float, Field(ge=0, le=1e4)]
# One number stands for all three. Zero is exact.
Sigmas = Annotated[
    tuple[_Sigma, _Sigma, _Sigma],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else (value,) * 3),
]
