"""A measured figure and its target. Each benchmark module's `measure()` yields these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def holds(self) -> bool:
        high_enough = self.at_least is None or self.value >= self.at_least
        return high_enough and (self.at_most is None or self.value <= self.at_most)

    def __str__(self) -> str:
        limits = [(">=", self.at_least), ("<=", self.at_most)]
        target = " and ".join(f"{sign} {limit:g}" for sign, limit in limits if limit is not None)
        verdict = "" if not target else "ok" if self.holds else "SHORT"
        return f"{verdict:5} {self.name:72} {self.value:10.4g}  {target}"
