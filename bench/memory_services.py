"""Seeded services (probes/service.c): the memory held, against the best rival's."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from statistics import geometric_mean

from common import (
    BUILD,
    RIVALS,
    Allocator,
    ProbeFailed,
    markdown_table,
    mean_and_worst,
    verdict,
)
from held import memory_ratio

FIGURES = ("peak", "settled", "trimmed")
MEANS = (1.00, 0.60, 0.90)
CLOSE, CLOSE_SHARE, WORST = 1.25, 0.9, 2.0


@dataclass(frozen=True)
class Run:
    plan: str
    live_mib: float
    held_mib: list[float]


# By allocator; one that failed is absent.
Service = dict[str, Run]


def measure(seed: int, allocator: Allocator) -> Run | None:
    print(f"service {seed} on {allocator.name}\n", end="", file=sys.stderr)
    try:
        said = json.loads(allocator.try_run([BUILD / "probes/service", seed]))
    except ProbeFailed as failure:
        # A result too: glibc runs out of mappings on some seeds.
        print(failure, file=sys.stderr)
        return None
    return Run(said["plan"], said["live"], [said[figure] for figure in FIGURES])


def ratios(service: Service, name: str) -> list[float]:
    """One for each figure, or none if `name` or every rival failed."""
    rivals = [run.held_mib for rival, run in service.items() if rival in RIVALS]
    if name not in service or not rivals:
        return []
    return [
        memory_ratio(own, min(theirs))
        for own, *theirs in zip(service[name].held_mib, *rivals, strict=True)
    ]


def seed_row(seed: int, service: Service, names: list[str]) -> list[str]:
    def cell(run: Run | None) -> str:
        return "/".join(f"{mib:.0f}" for mib in run.held_mib) if run else "failed"

    run = next(iter(service.values()), None)
    title, live = (f"{seed}: {run.plan}", f"{run.live_mib:.0f}") if run else (seed, "-")
    return [str(title), live, *(cell(service.get(name)) for name in names)]


def summary_row(name: str, services: list[Service]) -> list[str]:
    by_seed = [found for service in services if (found := ratios(service, name))]
    by_figure = [[found[i] for found in by_seed] for i in range(len(FIGURES))]
    close = sum(max(found) <= CLOSE for found in by_seed)
    met = (
        all(name in service for service in services)
        and close >= CLOSE_SHARE * len(services)
        and all(
            max(r) <= WORST and geometric_mean(r) <= mean
            for r, mean in zip(by_figure, MEANS, strict=True)
        )
    )
    return [
        name,
        *map(mean_and_worst, by_figure),
        f"{close} of {len(services)}",
        "-" if name in RIVALS else verdict(met),
    ]


def summary(services: list[Service], names: list[str]) -> str:
    heading = ["mean (worst) / best rival", *FIGURES, f"within {CLOSE}x", "result"]
    limits = [f"<= {mean:.2f} ({WORST:.2f})" for mean in MEANS]
    target = ["target", *limits, f">= {CLOSE_SHARE:.0%}", "-"]
    return markdown_table([heading, *(summary_row(n, services) for n in names), target])


def report(allocators: list[Allocator], seeds: list[int], jobs: int) -> str:
    services: dict[int, Service] = {seed: {} for seed in seeds}
    pairs = list(product(seeds, allocators))
    with ThreadPoolExecutor(jobs) as pool:
        runs = pool.map(lambda pair: measure(*pair), pairs)
        for (seed, allocator), run in zip(pairs, runs, strict=True):
            if run:
                services[seed][allocator.name] = run
    names = [allocator.name for allocator in allocators]
    rows = [[f"service, MiB: {'/'.join(FIGURES)}", "live", *names]]
    rows += [seed_row(seed, service, names) for seed, service in services.items()]
    tables = [markdown_table(rows)]
    if set(names) & set(RIVALS):
        tables.append(summary(list(services.values()), names))
    return "\n\n".join(tables)
