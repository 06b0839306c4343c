"""Seeded services (probes/service.c): resident memory against the best rival's."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from statistics import geometric_mean

from common import BUILD, RIVALS, Allocator, ProbeFailed, markdown_table, verdict, words

FIGURES = ("peak", "settled", "trimmed")
# Added to both sides, so that a few pages do not sway the ratio of a small process.
SLACK_MIB = 8
CLOSE, CLOSE_SHARE, WORST, MEAN = 1.25, 0.9, 2.5, 1.0


@dataclass(frozen=True)
class Run:
    plan: str
    live_mib: float
    resident_mib: list[float]


# By allocator; one that failed is absent.
Service = dict[str, Run]


def seed_list(text: str) -> list[int]:
    """Reads seeds and ranges, such as 1-30,47."""
    seeds: set[int] = set()
    for word in words(text):
        first, _, last = word.partition("-")
        seeds.update(range(int(first), int(last or first) + 1))
    if not seeds or 0 in seeds:
        raise ValueError
    return sorted(seeds)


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
    rivals = [run.resident_mib for rival, run in service.items() if rival in RIVALS]
    if name not in service or not rivals:
        return []
    return [
        (own + SLACK_MIB) / (min(theirs) + SLACK_MIB)
        for own, *theirs in zip(service[name].resident_mib, *rivals, strict=True)
    ]


def seed_row(seed: int, service: Service, names: list[str]) -> list[str]:
    def cell(run: Run | None) -> str:
        return "/".join(f"{mib:.0f}" for mib in run.resident_mib) if run else "failed"

    run = next(iter(service.values()), None)
    title, live = (f"{seed}: {run.plan}", f"{run.live_mib:.0f}") if run else (seed, "-")
    return [str(title), live, *(cell(service.get(name)) for name in names)]


def summary_row(name: str, services: list[Service]) -> list[str]:
    by_seed = [found for service in services if (found := ratios(service, name))]
    by_figure = list(zip(*by_seed, strict=True))
    close = sum(max(found) <= CLOSE for found in by_seed)
    met = (
        all(name in service for service in services)
        and close >= CLOSE_SHARE * len(services)
        and all(max(r) <= WORST and geometric_mean(r) <= MEAN for r in by_figure)
    )
    cells = [f"{geometric_mean(r):.2f} ({max(r):.2f})" for r in by_figure]
    return [
        name,
        *(cells or ["-"] * len(FIGURES)),
        f"{close} of {len(services)}",
        "-" if name in RIVALS else verdict(met),
    ]


def summary(services: list[Service], names: list[str]) -> str:
    heading = ["mean (worst) / best rival", *FIGURES, f"within {CLOSE}x", "result"]
    limits = [f"<= {MEAN:.2f} ({WORST:.2f})"] * len(FIGURES)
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
    rows = [[f"service, MiB resident: {'/'.join(FIGURES)}", "live", *names]]
    rows += [seed_row(seed, service, names) for seed, service in services.items()]
    tables = [markdown_table(rows)]
    if set(names) & set(RIVALS):
        tables.append(summary(list(services.values()), names))
    return "\n\n".join(tables)
