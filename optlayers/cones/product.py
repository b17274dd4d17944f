"""The product cone K of a program."""

from dataclasses import dataclass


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
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    @property
    def curved_sizes(self) -> tuple[int, ...]:
        """The number of rows of each cone that is not polyhedral."""
        triangles = tuple(side * (side + 1) // 2 for side in self.semidefinite)
        return self.second_order + triangles + (3,) * (self.exponential + len(self.power))

    @property
    def rows(self) -> int:
        return self.zero + self.nonnegative + sum(self.curved_sizes)
