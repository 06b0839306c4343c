"""Judges a build of ours by the targets."""

from collections.abc import Iterator
from statistics import geometric_mean

from catalog import groups, real_among
from common import MIB, markdown_table, verdict
from estimates import Figures, best, means
from results import Outcome
from shares import share

Rows = Iterator[list[str]]


def check(target: str, limit: float, ratios: dict[str, float]) -> list[str]:
    """A row that gives the worst of `ratios`, and names all that are over the limit."""
    worst_first = sorted(ratios, key=lambda name: -ratios[name])
    over = [name for name in worst_first if ratios[name] > limit]
    shown = ", ".join(f"{ratios[name]:.3f} {name}" for name in over or worst_first[:1])
    return [target, f"{limit:.2f}", verdict(not over), shown.strip() or "-"]


def contenders(workload: str, rivals: list[str]) -> list[str]:
    """glibc starts without loading a library, which no other allocator can."""
    preloaded = [name for name in rivals if name != "glibc"]
    return preloaded if workload == "startup" and preloaded else rivals


def synthetic_targets(name: str, outcome: Outcome, rivals: list[str]) -> Rows:
    def ratios_in(times: Figures) -> dict[str, float]:
        return {
            workload: row[name] / row[best(row, contenders(workload, rivals))]
            for workload, row in times.items()
            if not real_among([workload])
        }

    ratios = ratios_in(outcome.lifted_times.medians)
    if not ratios:
        return
    mean = geometric_mean(ratios.values())
    plain = geometric_mean(ratios_in(outcome.times.medians).values())
    note = "" if plain == mean else f"({plain:.3f} with Kept in force)"
    yield check(
        f"mean of {len(ratios)} synthetic times / each row's fastest rival's",
        1.00,
        {note: mean},
    )
    yield check("each synthetic time / fastest rival's", 1.25, ratios)


def real_targets(name: str, outcome: Outcome, rivals: list[str]) -> Rows:
    times = outcome.times
    programs = real_among(times.medians)
    if not programs:
        return
    strongest = best(times.means(programs), rivals)
    if splits := outcome.splits.values():
        ours, theirs = (
            share(splits, it, "allocator", "kernel") for it in (name, strongest)
        )
        note = f"({ours:.1%} against {theirs:.1%})"
        yield check(
            f"share of samples, with the kernel's / {strongest}'s",
            0.75,
            {note: ours / theirs},
        )

    mean = times.means(programs)
    yield check(
        f"mean of {len(programs)} real programs' times / {strongest}'s",
        0.97,
        {"": mean[name] / mean[strongest]},
    )
    title = "the top of its 95% interval, which must be below"
    if interval := times.interval(programs, name, strongest):
        yield [
            title,
            "1.00",
            verdict(interval[1] < 1),
            f"{interval[0]:.3f}-{interval[1]:.3f}",
        ]
    else:
        yield [title, "1.00", "-", "too few runs"]
    rows = {program: times.medians[program] for program in programs}
    ratios = {program: row[name] / row[strongest] for program, row in rows.items()}
    yield check(f"each real program's time / {strongest}'s", 1.05, ratios)
    if "glibc" in rivals:
        peak = outcome.peaks.means(programs)
        yield check(
            "mean peak RSS of real programs / glibc's",
            1.03,
            {"": peak[name] / peak["glibc"]},
        )


def thread_targets(name: str, times: Figures) -> Rows:
    stems = (each.name[:-3] for each in groups()["calls"] if each.name.endswith("-2t"))
    ratios = {
        stem: times[f"{stem}-2t"][name] / times[f"{stem}-1t"][name]
        for stem in stems
        if times.keys() >= {f"{stem}-1t", f"{stem}-2t"}
    }
    if ratios:
        yield check("each time with two threads / with one", 1.25, ratios)


def memory_targets(name: str, peaks: Figures) -> Rows:
    # Most of the other workloads hold too little for their RSS to say much.
    core = [workload.name for workload in groups()["core"]]
    if peaks.keys() >= set(core):
        mean = means({workload: peaks[workload] for workload in core})
        yield check(
            "mean peak RSS of `core` / glibc's", 1.03, {"": mean[name] / mean["glibc"]}
        )
    ratios = {
        workload: row[name] / row["glibc"]
        for workload, row in peaks.items()
        if row[name] > row["glibc"] + MIB
    }
    yield check("each peak RSS / glibc's, if over 1 MiB more", 1.25, ratios)


def table(name: str, outcome: Outcome, rivals: list[str]) -> str:
    rows = [[f"target for {name}", "at most", "result", "measured"]]
    rows += real_targets(name, outcome, rivals)
    rows += synthetic_targets(name, outcome, rivals)
    if outcome.clock == "wall":
        rows += thread_targets(name, outcome.times.medians)
    if "glibc" in rivals:
        rows += memory_targets(name, outcome.peaks.medians)
    return markdown_table(rows)
