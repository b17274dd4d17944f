"""The table of the kinds of cone, and `Cones`, which says how many of each a program has."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from optlayers._conic.cones.cone import Cone
from optlayers._conic.cones.exponential import Exponential
from optlayers._conic.cones.power import Power
from optlayers._conic.cones.second_order import SecondOrder
from optlayers._conic.cones.semidefinite import Semidefinite


class Kind(IntEnum):
    """The kinds, in the order of their rows. In lower case, a name is a field of `Cones`."""

    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2
    SEMIDEFINITE = 3
    EXPONENTIAL = 4
    POWER = 5

    @property
    def field(self) -> str:
        return self.name.lower()


class Curved(NamedTuple):
    """A kind of curved cone. One number tells its members apart: a size, a side or an exponent.

    Attributes:
        rows: The number of rows of a member.
        build: The projection for some members with as many rows each, on a tensor's device.
        is_valid: Whether a member can exist. None if all are alike, so that `Cones` counts them.
        rule: What `is_valid` asks, for an error message.
    """

    rows: Callable[[Any], int]
    build: Callable[[Sequence[Any], Tensor], Cone]
    is_valid: Callable[[Any], bool] | None = None
    rule: str = ""


CURVED = {
    Kind.SECOND_ORDER: Curved(
        rows=lambda size: size,
        build=lambda sizes, like: SecondOrder(),
        is_valid=lambda size: size >= 1,
        rule="size: it must be at least 1",
    ),
    Kind.SEMIDEFINITE: Curved(
        rows=lambda side: side * (side + 1) // 2,
        build=lambda sides, like: Semidefinite(sides[0], like),
        is_valid=lambda side: side >= 1,
        rule="size: it must be at least 1",
    ),
    Kind.EXPONENTIAL: Curved(rows=lambda _: 3, build=lambda _, like: Exponential()),
    Kind.POWER: Curved(
        rows=lambda _: 3,
        build=Power,
        is_valid=lambda exponent: 0 < exponent < 1,
        rule="exponent: it must lie between 0 and 1",
    ),
}


@dataclass(frozen=True)
class Cones:
    """The factors of K, in the order of their rows.

    Attributes:
        zero: Rows that are equalities.
        nonnegative: Rows that are inequalities.
        second_order: The size of each cone ‖u‖ <= t, stored as (t, u).
        semidefinite: The side of each matrix, stored as its upper triangle row by row, with the
            entries off the diagonal multiplied by √2.
        exponential: The number of cones s exp(r/s) <= t, stored as (r, s, t).
        power: The exponent α of each cone |t| <= r^α s^(1-α), stored as (r, s, t).
        rotated: Which second-order cones are stored as (u, v, w), with ‖w‖² <= 2uv.
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()
    rotated: tuple[int, ...] = ()

    @classmethod
    def of(cls, zero: int, nonnegative: int, members: Mapping[Kind, Sequence[Any]]) -> "Cones":
        fields: dict[str, Any] = {
            kind.field: tuple(members[kind]) if curved.is_valid else len(members[kind])
            for kind, curved in CURVED.items()
        }
        return cls(zero, nonnegative, **fields)

    def curved(self) -> Iterator[tuple[Kind, Any, int]]:
        """Each curved cone's kind, its size, side or exponent (else zero), and its rows."""
        for kind, curved in CURVED.items():
            members = getattr(self, kind.field)
            for member in members if curved.is_valid else (0,) * members:
                yield kind, member, curved.rows(member)

    @cached_property
    def curved_sizes(self) -> tuple[int, ...]:
        """The number of rows of each cone that is not polyhedral."""
        return tuple(rows for _, _, rows in self.curved())

    @cached_property
    def rows(self) -> int:
        return self.zero + self.nonnegative + sum(self.curved_sizes)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each curved cone, and then the number of rows."""
        return np.cumsum([self.zero + self.nonnegative, *self.curved_sizes])

    @cached_property
    def rotated_rows(self) -> np.ndarray:
        """The rows of u and of v, as (2, rotated cones)."""
        return self.starts[list(self.rotated)] + np.arange(2)[:, None]

    def check(self) -> None:
        """Raise unless every cone can exist."""
        for kind in Kind:
            members, curved = getattr(self, kind.field), CURVED.get(kind)
            if not (curved and curved.is_valid):
                if members < 0:
                    raise ValueError(f"{self} has an impossible size.")
            elif not all(map(curved.is_valid, members)):
                raise ValueError(
                    f"The {kind.field} cones {members} have an impossible {curved.rule}."
                )

    def require_only(self, supported: Sequence[str], engine: str) -> None:
        """Refuse, by name, a kind of curved cone that an engine lacks."""
        for kind in CURVED:
            if getattr(self, kind.field) and kind.field not in supported:
                raise NotImplementedError(
                    f"{engine} cannot solve a problem with {kind.field} cones."
                )
