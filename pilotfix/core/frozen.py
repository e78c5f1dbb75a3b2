"""Frozen records, for where one is made for every pilot."""

from collections.abc import Callable
from copy import copy
from dataclasses import fields, make_dataclass
from typing import ParamSpec, TypeVar

Fields = ParamSpec("Fields")
Record = TypeVar("Record")


def quick_maker(frozen: Callable[Fields, Record]) -> Callable[Fields, Record]:
    """Makes what a frozen dataclass with slots does, in a third of the time.

    That class must set each field through `object.__setattr__`. This fills in a twin that is not
    frozen, and then changes the twin's class.
    """

    def freeze(twin: object) -> None:
        twin.__class__ = frozen  # type: ignore[assignment]

    twins = [(each.name, each.type, copy(each)) for each in fields(frozen)]  # type: ignore[arg-type]
    return make_dataclass(frozen.__name__, twins, namespace={"__post_init__": freeze}, slots=True)
