"""The tables of time and peak RSS, and the check of the targets."""

from catalog import groups
from common import MIB, RIVALS, markdown_table, verdict
from estimates import FEWEST_RUNS, Estimate, Figures, means

NO_INTERVALS = f"Intervals need at least {FEWEST_RUNS} runs."


def members(group: str, figures: Figures) -> list[str]:
    """Empty unless the whole group ran: the mean of a part would mislead."""
    names = [workload.name for workload in groups()[group]]
    return names if figures.keys() >= set(names) else []


def mean_rows(figures: Figures) -> dict[str, list[str]]:
    """The title of each row that holds a geometric mean, and its workloads."""
    rows = {f"**mean of `{group}`**": members(group, figures) for group in groups()}
    rows["**geometric mean**"] = list(figures)
    return {title: workloads for title, workloads in rows.items() if workloads}


def best(row: dict[str, float], among: list[str]) -> str:
    return min(among, key=lambda name: row[name])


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
        ratios = (estimate.ratio(workloads, n, best(row, references)) for n in ours)
        rows.append([title, *values, *ratios])
    return markdown_table(rows)


def head_to_head(name: str, others: list[str], figures: dict[str, Estimate]) -> str:
    rows = [[f"{name} against", *others]]
    for figure, estimate in figures.items():
        for title, workloads in mean_rows(estimate.medians).items():
            ratios = (estimate.ratio(workloads, name, other) for other in others)
            rows.append([f"{figure}, {title}", *ratios])
    return markdown_table(rows)


def check(target: str, limit: float, ratios: dict[str, float]) -> list[str]:
    """A row that gives the worst of `ratios`, and names all that are over the limit."""
    worst_first = sorted(ratios, key=lambda name: -ratios[name])
    over = [name for name in worst_first if ratios[name] > limit]
    shown = ", ".join(f"{ratios[name]:.3f} {name}" for name in over or worst_first[:1])
    return [target, f"{limit:.2f}", verdict(not over), shown.strip() or "-"]


def against_rivals(
    name: str, times: Figures, rivals: list[str], what: str, limits: tuple[float, float]
) -> list[list[str]]:
    mean = means(times)
    strongest = best(mean, rivals)
    of_means = {f"of {strongest}": mean[name] / mean[strongest]}
    each = {load: row[name] / row[best(row, rivals)] for load, row in times.items()}
    return [
        check(f"mean {what} / strongest rival's", limits[0], of_means),
        check(f"each {what} / fastest rival's", limits[1], each),
    ]


def cost_of_a_second_thread(name: str, times: Figures) -> dict[str, float]:
    stems = (each.name[:-3] for each in groups()["calls"] if each.name.endswith("-2t"))
    return {
        stem: times[f"{stem}-2t"][name] / times[f"{stem}-1t"][name]
        for stem in stems
        if times.keys() >= {f"{stem}-1t", f"{stem}-2t"}
    }


def targets(
    name: str, times: Figures, peaks: Figures, rivals: list[str], clock: str
) -> str:
    rows = [[f"target for {name}", "at most", "result", "measured"]]
    if real := {load: times[load] for load in members("real", times)}:
        rows += against_rivals(name, real, rivals, "real program's time", (1.00, 1.05))
    rows += against_rivals(name, times, rivals, "time", (0.90, 1.10))
    if clock == "wall" and (ratios := cost_of_a_second_thread(name, times)):
        rows.append(check("each time with two threads / with one", 1.25, ratios))
    if "glibc" in rivals:
        # Most of the other workloads hold too little for their RSS to say much.
        core = {load: peaks[load] for load in members("core", peaks)}
        mean_peak = means(core or peaks)
        title = "mean peak RSS of `core`" if core else "mean peak RSS"
        ratios = {"": mean_peak[name] / mean_peak["glibc"]}
        rows.append(check(f"{title} / glibc's", 1.03, ratios))
        ratios = {
            load: row[name] / row["glibc"]
            for load, row in peaks.items()
            if row[name] > row["glibc"] + MIB
        }
        rows.append(check("each peak RSS / glibc's, if over 1 MiB more", 1.25, ratios))
    if "mimalloc" in rivals and "startup" in times:
        ratios = {"": times["startup"][name] / times["startup"]["mimalloc"]}
        rows.append(check("start-up time / mimalloc's", 1.00, ratios))
    return markdown_table(rows)


def render(times: Estimate, peaks: Estimate, clock: str) -> str:
    names = list(means(times.medians))
    rivals = [name for name in names if name in RIVALS]
    glibc = [name for name in rivals if name == "glibc"]
    ours = [name for name in names if name not in RIVALS]
    sections = [
        "Brackets hold 95% intervals." if times.resamples else NO_INTERVALS,
        f"Time in seconds ({clock} clock):",
        table(times, 1, 3, rivals, "fastest rival"),
        "Peak RSS in MiB:",
        table(peaks, MIB, 1, glibc, "glibc"),
    ]
    if ours and (others := [name for name in names if name != ours[0]]):
        figures = {"time": times, "peak RSS": peaks}
        sections.append(head_to_head(ours[0], others, figures))
    for name in ours if rivals else []:
        sections.append(targets(name, times.medians, peaks.medians, rivals, clock))
    return "\n\n".join(sections)
