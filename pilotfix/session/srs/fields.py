"""From an SRS-Resource or SRS-PosResource, with the field names of TS 38.331, to an SrsResource."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar, get_args

from pilotfix.core.errors import suggest
from pilotfix.core.pilots.srs import SequenceHopping, SrsResource
from pilotfix.core.pilots.srs_tables import CYCLIC_SHIFTS, STAGGERED_SYMBOLS
from pilotfix.files.text import quoted
from pilotfix.session.fields import Invalid

Choice = TypeVar("Choice")

_RELEASE = re.compile(r"-(r\d\d|v\d{3}\w)$")
_PERIODS = (1, 2, 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 128, 160, 256, 320, 512, 640, 1280, 2560)
_PERIODS_BY_NAME = {f"sl{slots}": slots for slots in (*_PERIODS, 5120, 10240)}
_PORTS = {"port1": 1, "ports2": 2, "ports4": 4}
_SYMBOLS = {f"n{count}": count for count in (1, 2, 4, 8, 10, 12, 14)}
_REPETITIONS = {f"n{count}": count for count in (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14)}
_HOPPING: dict[str, SequenceHopping] = {name: name for name in get_args(SequenceHopping)}
_GROUPS = (
    "transmissionComb", "transmissionComb-n8", "n2", "n4", "n8", "resourceMapping", "freqHopping",
    "resourceType", "periodic", "semi-persistent", "periodicityAndOffset-p",
    "periodicityAndOffset-sp",
)  # fmt: skip
_VALUES = (
    "srs-ResourceId", "srs-PosResourceId", "nrofSRS-Ports", "startPosition", "nrofSymbols",
    "repetitionFactor", "freqDomainPosition", "freqDomainShift", "c-SRS", "b-SRS", "b-hop",
    "groupOrSequenceHopping", "sequenceId",
    *(f"{name}-n{comb}" for name in ("combOffset", "cyclicShift") for comb in CYCLIC_SHIFTS),
)  # fmt: skip
# These choose a beam or concern other signals.
_HARMLESS = ("ptrs-PortIndex", "spatialRelationInfo", "srs-TCI-State", "srs-DLorJointTCI-State")
_UNSUPPORTED = (
    "partialFreqSounding", "nrofSRS-Ports-n8", "combOffsetHopping", "cyclicShiftHopping",
    "txHoppingConfig",
)  # fmt: skip


class Aperiodic(Invalid):
    """The resource is sent only when the gNB asks for it."""

    def __init__(self, *key: str) -> None:
        super().__init__(
            "is aperiodic, so only the gNB knows when it is sent.",
            "Make the SRS periodic in the gNB's configuration (docs/cell.md).",
            *key,
        )


class _Field(NamedTuple):
    value: object
    key: tuple[str, ...]


def parse_resource(content: Mapping[str, object]) -> SrsResource:
    """Raises Invalid, with the key at fault."""
    fields = _Fields(content)
    positioning = "srs-PosResourceId" in fields or "transmissionComb-r16" in content
    comb = next((comb for comb in (8, 4, 2) if f"combOffset-n{comb}" in fields), None)
    if comb is None:
        cure = "Write it as {n2: {combOffset-n2: 0, cyclicShift-n2: 0}}."
        raise Invalid("is missing.", cure, "transmissionComb")
    period, offset = fields.schedule()
    count = fields.choice("nrofSymbols", _SYMBOLS, 1)
    resource = SrsResource(
        period=period,
        offset=offset,
        ports=fields.choice("nrofSRS-Ports", _PORTS, 1),
        comb=comb,
        comb_offset=fields.whole(f"combOffset-n{comb}", comb - 1),
        cyclic_shift=fields.whole(f"cyclicShift-n{comb}", CYCLIC_SHIFTS[comb] - 1, 0),
        start_position=fields.whole("startPosition", 13),
        symbol_count=count,
        repetition=fields.choice("repetitionFactor", _REPETITIONS, count),
        freq_domain_position=fields.whole("freqDomainPosition", 67, 0),
        freq_domain_shift=fields.whole("freqDomainShift", 268, 0),
        c_srs=fields.whole("c-SRS", 63),
        b_srs=fields.whole("b-SRS", 3, 0),
        b_hop=fields.whole("b-hop", 3, 0),
        sequence_hopping=fields.choice("groupOrSequenceHopping", _HOPPING, "neither"),
        sequence_id=fields.whole("sequenceId", 65535),
        positioning=positioning,
    )
    if resource.start_position < count - 1:
        cure = f"It counts back from the slot's last symbol: give at least {count - 1}."
        raise fields.wrong("startPosition", cure)
    if count % resource.repetition:
        raise fields.wrong("repetitionFactor", f"Give a divisor of the {count} symbols.")
    if positioning and count not in STAGGERED_SYMBOLS[comb]:
        allowed = ", ".join(f"n{each}" for each in STAGGERED_SYMBOLS[comb])
        raise Invalid(f"has {count} symbol(s) on comb {comb}.", f"Give nrofSymbols of {allowed}.")
    return resource


class _Fields:
    """A resource's values by name, however deep they lie. A later release's replace the first's."""

    def __init__(self, content: Mapping[str, object]) -> None:
        self._found: dict[str, _Field] = {}
        self._collect(content, ())

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def whole(self, name: str, most: int, default: int | None = None) -> int:
        if name not in self and default is not None:
            return default
        value = self._required(name).value
        if type(value) is not int or not 0 <= value <= most:
            raise self.wrong(name, f"Give a whole number from 0 to {most}.")
        return value

    def choice(self, name: str, choices: Mapping[str, Choice], default: Choice) -> Choice:
        if name not in self:
            return default
        if (typed := str(self._found[name].value)) not in choices:
            raise self.wrong(name, f"Use one of: {', '.join(choices)}.")
        return choices[typed]

    def schedule(self) -> tuple[int, int]:
        """The period and the offset, in slots."""
        names = [name for name in _PERIODS_BY_NAME if name in self]
        if len(names) != 1:
            cure = "Write it as {periodic: {periodicityAndOffset-p: {sl40: 7}}}."
            raise Invalid("needs one period and offset.", cure, "resourceType")
        period = _PERIODS_BY_NAME[names[0]]
        return period, self.whole(names[0], period - 1) if period > 1 else 0

    def wrong(self, name: str, cure: str) -> Invalid:
        value, key = self._found[name]
        return Invalid(f"is {quoted(value)}.", cure, *key)

    def _required(self, name: str) -> _Field:
        if name not in self:
            raise Invalid(f"lacks {name}.", "Copy the whole SRS-Resource from the gNB's log.")
        return self._found[name]

    def _collect(self, content: Mapping[str, object], above: Sequence[str]) -> None:
        for typed in sorted(map(str, content), key=_release):
            name, value, key = _RELEASE.sub("", typed), content.get(typed), (*above, typed)
            if name.startswith("periodicityAndOffset") and not value:
                value = "sl1"  # it has no offset, and srsRAN then prints nothing at all
            if name in _GROUPS:
                inside = {value: None} if isinstance(value, str) else value
                if not isinstance(inside, Mapping):
                    raise Invalid("has no fields.", "Copy it from the gNB's log.", *key)
                self._collect(inside, key)
            elif name in _VALUES or name in _PERIODS_BY_NAME:
                self._found[name] = _Field(value, key)
            elif name == "aperiodic":
                raise Aperiodic(*above)
            elif name in _UNSUPPORTED:
                raise Invalid("is not supported.", "Switch it off in the gNB.", *key)
            elif not name.startswith(_HARMLESS):
                known = _PERIODS_BY_NAME if name.startswith("sl") else (*_GROUPS, *_VALUES)
                raise Invalid("is not a field of an SRS resource.", suggest(name, known), *key)


def _release(name: str) -> str:
    """Sorts as releases follow each other: none, r16, r17, v1730."""
    return match[1][1:] if (match := _RELEASE.search(name)) else ""
