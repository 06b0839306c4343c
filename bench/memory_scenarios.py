"""Whether memory comes back: the scenarios of probes/memory.c, beside their targets."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from common import BUILD, RIVALS, Allocator, markdown_table, verdict


@dataclass(frozen=True)
class Check:
    scenario: str
    title: str
    limit: float
    settings: dict[str, str] = field(default_factory=dict)
    is_floor: bool = False

    def measure(self, allocator: Allocator) -> float | None:
        if self.settings and allocator.name in RIVALS:
            return None
        probe = [BUILD / "probes/memory", self.scenario]
        return float(allocator.run(probe, **self.settings))

    def row(self, figures: dict[str, float | None]) -> list[str]:
        settings = (f"`{name}={value}`" for name, value in self.settings.items())
        met = [
            figure > self.limit if self.is_floor else figure < self.limit
            for name, figure in figures.items()
            if figure is not None and name not in RIVALS
        ]
        return [
            ", ".join([self.title, *settings]),
            *(
                "-" if figure is None else f"{figure:.2f}"
                for figure in figures.values()
            ),
            f"{'>' if self.is_floor else '<'} {self.limit:g}",
            verdict(all(met)) if met else "-",
        ]


PURGE = {"MYMALLOC_BACKGROUND_PURGE": "1"}
HUGE = {"MYMALLOC_HUGE_PAGES": "1"}
NO_HUGE = {"MYMALLOC_HUGE_PAGES": "0"}
UNTOUCHED = "MiB added by 1 GiB of untouched blocks"
IN_HUGE_PAGES = "MiB in huge pages, of a 256 MiB heap"
INHERITED = "inherited settings changed"

CHECKS = [
    Check("drop", "MiB resident after freeing 500 MiB below a survivor", 64),
    Check("drop_shuffled", "the same, freed in random order", 64),
    Check("trim", "the same, freed in order, after `malloc_trim(0)`", 16),
    Check("refill", "faults a round filling and freeing 40 MiB, rounds 6-15", 5),
    Check("idle", "MiB resident 15 s after that loop", 16, PURGE),
    Check("own_threads", "threads started by the allocator", 1),
    Check("sleeper", "peak / live, reusing a sleeping thread's 200 MiB", 1.25),
    Check("producer", "peak / live, producer and consumer with 64 MiB queued", 1.25),
    Check("many_threads", "MiB added by 500 threads with two blocks each", 16),
    Check("untouched", UNTOUCHED, 16),
    Check("untouched", UNTOUCHED, 16, HUGE),
    Check("huge_pages", IN_HUGE_PAGES, 128, HUGE, is_floor=True),
    Check("huge_pages", IN_HUGE_PAGES, 1, NO_HUGE),
    Check("inherited", INHERITED, 1, HUGE),
    Check("inherited", INHERITED, 1, NO_HUGE),
]


def report(allocators: list[Allocator]) -> str:
    def measure(check: Check) -> list[str]:
        return check.row({each.name: check.measure(each) for each in allocators})

    heading = ["figure", *(each.name for each in allocators), "target", "result"]
    with ThreadPoolExecutor(2) as pool:
        return markdown_table([heading, *pool.map(measure, CHECKS)])
