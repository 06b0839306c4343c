"""Tables of single figures, each from one scenario of a probe, beside their targets."""

import math
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from common import BUILD, RIVALS, Allocator, ProbeFailed, markdown_table, verdict


@dataclass(frozen=True)
class Check:
    scenario: str
    title: str
    limit: float | None = None
    settings: dict[str, str] = field(default_factory=dict)
    is_floor: bool = False

    def measure(self, probe: str, allocator: Allocator) -> float | None:
        """None if the settings mean nothing to the allocator, and NaN if it fails."""
        is_for_ours = any(name.startswith("MYMALLOC_") for name in self.settings)
        if is_for_ours and allocator.name in RIVALS:
            return None
        command = [BUILD / "probes" / probe, self.scenario]
        try:
            return float(allocator.try_run(command, **self.settings))
        except ProbeFailed as failure:
            print(failure, file=sys.stderr)
            return math.nan

    def judge(self, figures: dict[str, float | None]) -> list[str]:
        """The target and the result."""
        if self.limit is None:
            return ["-", "-"]
        met = {
            name: figure > self.limit if self.is_floor else figure < self.limit
            for name, figure in figures.items()
            if figure is not None and name not in RIVALS
        }
        result = verdict(all(met.values())) if met else "-"
        missed = [name for name in met if not met[name]]
        if missed and len(met) > 1:
            result += f" by {', '.join(missed)}"
        return [f"{'>' if self.is_floor else '<'} {self.limit:g}", result]

    def row(self, figures: dict[str, float | None]) -> list[str]:
        settings = (f"`{name}={value}`" for name, value in self.settings.items())
        title = ", ".join([self.title, *settings])
        return [title, *map(cell, figures.values()), *self.judge(figures)]


def cell(figure: float | None) -> str:
    if figure is None:
        return "-"
    return "failed" if math.isnan(figure) else f"{figure:.2f}"


def table(
    probe: str, checks: Sequence[Check], allocators: list[Allocator], jobs: int
) -> str:
    def measure(check: Check) -> list[str]:
        return check.row({each.name: check.measure(probe, each) for each in allocators})

    heading = ["figure", *(each.name for each in allocators), "target", "result"]
    with ThreadPoolExecutor(jobs) as pool:
        return markdown_table([heading, *pool.map(measure, checks)])
