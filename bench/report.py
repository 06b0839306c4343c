"""The tables of time, peak RSS and samples."""

import shares
import targets
from catalog import groups, real_among
from common import MIB, RIVALS, markdown_table
from estimates import FEWEST_RUNS, Estimate, Figures, best, means
from results import Outcome

NO_INTERVALS = f"Intervals need at least {FEWEST_RUNS} runs."


def members(group: str, figures: Figures) -> list[str]:
    """Empty unless the whole group ran: the mean of a part would mislead."""
    names = [workload.name for workload in groups()[group]]
    return names if figures.keys() >= set(names) else []


def mean_rows(figures: Figures) -> dict[str, list[str]]:
    """The title of each row that holds a geometric mean, and its workloads."""
    programs = real_among(figures)
    rows = {f"**mean of {len(programs)} real programs**": programs}
    for group in groups():
        if group != "real":
            rows[f"**mean of `{group}`**"] = members(group, figures)
    rows["**geometric mean**"] = list(figures)
    return {title: workloads for title, workloads in rows.items() if workloads}


def table(
    estimate: Estimate, unit: float, decimals: int, references: list[str], label: str
) -> str:
    """Each build of ours also gets a column of ratios to the best of `references`."""
    names = list(means(estimate.medians))
    ours = [name for name in names if name not in RIVALS] if references else []
    rows = [["workload", *names, *(f"{name} / {label}" for name in ours)]]
    single = {workload: [workload] for workload in estimate.medians}
    for title, workloads in (single | mean_rows(estimate.medians)).items():
        row = estimate.means(workloads)
        values = (f"{row[name] / unit:.{decimals}f}" for name in names)
        among = targets.contenders(title, references)
        ratios = (estimate.ratio(workloads, n, best(row, among)) for n in ours)
        rows.append([title, *values, *ratios])
    return markdown_table(rows)


def head_to_head(name: str, others: list[str], figures: dict[str, Estimate]) -> str:
    rows = [[f"{name} against", *others]]
    for figure, estimate in figures.items():
        for title, workloads in mean_rows(estimate.medians).items():
            ratios = (estimate.ratio(workloads, name, other) for other in others)
            rows.append([f"{figure}, {title}", *ratios])
    return markdown_table(rows)


def lifted_rows(
    outcome: Outcome, ours: list[str], rivals: list[str]
) -> list[list[str]]:
    both = outcome.times, outcome.lifted_times
    rows = []
    for workload, row in outcome.times.medians.items():
        for name in ours:
            plain, lifted = (times.medians[workload][name] for times in both)
            if plain != lifted:
                among = targets.contenders(workload, rivals)
                ratios = (
                    it.ratio([workload], name, best(row, among)) if among else "-"
                    for it in both
                )
                rows.append([workload, name, f"{plain:.3f}", f"{lifted:.3f}", *ratios])
    return rows


def render(outcome: Outcome) -> str:
    times, peaks = outcome.times, outcome.peaks
    names = list(means(times.medians))
    rivals = [name for name in names if name in RIVALS]
    glibc = [name for name in rivals if name == "glibc"]
    ours = [name for name in names if name not in RIVALS]
    sections = [
        "Brackets hold 95% intervals." if times.resamples else NO_INTERVALS,
        f"Time in seconds ({outcome.clock} clock):",
        table(times, 1, 3, rivals, "fastest rival"),
        "Peak RSS in MiB:",
        table(peaks, MIB, 1, glibc, "glibc"),
    ]
    if rows := lifted_rows(outcome, ours, rivals):
        heading = [
            "slowed by Kept",
            "build",
            "seconds",
            "lifted",
            "/ fastest rival",
            "lifted",
        ]
        sections.append(markdown_table([heading, *rows]))
    if outcome.splits:
        sections.append(shares.table(outcome.splits))
    if ours and (others := [name for name in names if name != ours[0]]):
        figures = {"time": times, "peak RSS": peaks}
        sections.append(head_to_head(ours[0], others, figures))
    for name in ours if rivals else []:
        sections.append(targets.table(name, outcome, rivals))
    return "\n\n".join(sections)
