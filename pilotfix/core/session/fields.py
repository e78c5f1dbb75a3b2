"""The building blocks of the session file's sections."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


class Section(BaseModel):
    """A mapping with fixed keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _beside_session(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context["folder"], path) if info.context else path


FilePath = Annotated[Path, AfterValidator(_beside_session)]
Hertz = Annotated[float, Field(gt=0)]
Seconds = Annotated[float, Field(gt=0)]
Triple = tuple[float, float, float]
