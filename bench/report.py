"""The tables of time and peak RSS, and the check of the targets."""

from statistics import geometric_mean

from common import MIB, RIVALS, markdown_table, verdict

# By workload, then by allocator.
Figures = dict[str, dict[str, float]]


def means(figures: Figures) -> dict[str, float]:
    rows = list(figures.values())
    return {name: geometric_mean(row[name] for row in rows) for name in rows[0]}


def best(row: dict[str, float], among: list[str]) -> float:
    return min(row[name] for name in among)


def table(
    figures: Figures, unit: float, decimals: int, references: list[str], label: str
) -> str:
    """Each build of ours also gets a column of ratios to the best of `references`."""
    names = list(means(figures))
    ours = [name for name in names if name not in RIVALS] if references else []
    rows = [["workload", *names, *(f"{name} / {label}" for name in ours)]]
    for workload, row in {**figures, "**geometric mean**": means(figures)}.items():
        values = (f"{row[name] / unit:.{decimals}f}" for name in names)
        ratios = (f"{row[name] / best(row, references):.2f}" for name in ours)
        rows.append([workload, *values, *ratios])
    return markdown_table(rows)


def check(target: str, limit: float, ratios: dict[str, float]) -> list[str]:
    """A row that gives the worst of `ratios`, and names all that are over the limit."""
    worst_first = sorted(ratios, key=lambda name: -ratios[name])
    over = [name for name in worst_first if ratios[name] > limit]
    shown = ", ".join(f"{ratios[name]:.3f} {name}" for name in over or worst_first[:1])
    return [target, f"{limit:.2f}", verdict(not over), shown.strip() or "-"]


def targets(name: str, times: Figures, peaks: Figures, rivals: list[str]) -> str:
    rows = [[f"target for {name}", "at most", "result", "measured"]]
    mean_time, mean_peak = means(times), means(peaks)
    strongest = min(rivals, key=lambda rival: mean_time[rival])
    ratios = {f"of {strongest}": mean_time[name] / mean_time[strongest]}
    rows.append(check("mean time / strongest rival's", 0.95, ratios))
    ratios = {load: row[name] / best(row, rivals) for load, row in times.items()}
    rows.append(check("each time / fastest rival's", 1.10, ratios))
    if "glibc" in rivals:
        ratios = {"": mean_peak[name] / mean_peak["glibc"]}
        rows.append(check("mean peak RSS / glibc's", 1.05, ratios))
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


def render(times: Figures, peaks: Figures, clock: str) -> str:
    names = list(means(times))
    rivals = [name for name in names if name in RIVALS]
    glibc = [name for name in rivals if name == "glibc"]
    ours = [name for name in names if name not in RIVALS] if rivals else []
    sections = [
        f"Time in seconds ({clock} clock):",
        table(times, 1, 3, rivals, "fastest rival"),
        "Peak RSS in MiB:",
        table(peaks, MIB, 1, glibc, "glibc"),
        *(targets(name, times, peaks, rivals) for name in ours),
    ]
    return "\n\n".join(sections)
