"""What `mymalloc run --leaks` finds, beside Valgrind and LeakSanitizer, and what it costs."""

import argparse
import json
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean, median

from catalog import Workload, require
from checks import measure, programs
from common import LIBRARY, ROOT, print_tables
from instructions import VALGRIND

COMMAND = str(LIBRARY.with_name("mymalloc"))
PLANTED = ROOT / "cli/tests/live/programs/leaky.c"
SCENES = ("keep", "lose", "reuse", "return", "exit", "kernel")
# Those of scripts/check-programs that Valgrind gets through in minutes.
CHECKS = "gcc gxx sort java git"

Rows = Iterator[list[str]]
# For each program, the most bytes that one of its processes lost.
Lost = Counter[str]


def most_of(processes: Counter[tuple[str, int]]) -> Lost:
    lost: Lost = Counter()
    for (program, _), size in processes.items():
        name = Path(program).name
        lost[name] = max(lost[name], size)
    return +lost


def run(workload: Workload, prefix: Sequence[str], folder: str) -> None:
    variables = [f"{name}={value}" for name, value in workload.environment.items()]
    command = ["env", *variables, *prefix, *workload.command]
    subprocess.run(command, cwd=folder, capture_output=True, check=False)


def lost_by_us(workload: Workload) -> Lost:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "findings.json")
        run(workload, [COMMAND, "run", "--leaks", f"--findings={file}"], folder)
        found = json.loads(file.read_text())
    if found["errors"]:
        raise SystemExit(f"{workload.name}: {found['errors']}")
    processes: Counter[tuple[str, int]] = Counter()
    for leak in (it for it in found["findings"] if it["lost"]):
        process = leak["process"]
        processes[process["program"], process["pid"]] += leak["lost"]["bytes"]
    return most_of(processes)


def lost_by_valgrind(workload: Workload) -> Lost:
    require({"valgrind": "valgrind"})
    processes: Counter[tuple[str, int]] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        tool = [it for it in VALGRIND if it != "-q"]
        run(workload, [*tool, "--leak-check=full", f"--log-file={folder}/%p.vg"], folder)
        for log in Path(folder).glob("*.vg"):
            text = log.read_text(errors="replace")
            (program,) = re.findall(r"== Command: (\S+)", text)
            for size in re.findall(r"(?:definitely|indirectly) lost: ([\d,]+)", text):
                processes[program, int(log.stem)] += int(size.replace(",", ""))
    return most_of(processes)


def compared(workloads: Sequence[Workload]) -> Rows:
    yield ["bytes lost", "program", "mymalloc", "Valgrind"]
    for workload in workloads:
        ours, theirs = lost_by_us(workload), lost_by_valgrind(workload)
        for name in sorted(ours | theirs) or ["all"]:
            yield [workload.name, name, f"{ours[name]:,}", f"{theirs[name]:,}"]


def checks(names: str) -> list[Workload]:
    script = str(ROOT / "scripts/check-programs")
    return [Workload(it, [script, "--one", it]) for it in (names or CHECKS).split()]


def build_planted(program: str, *options: str) -> str:
    compiler = ["cc", "-O1", "-g", "-pthread", "-fno-builtin", *options]
    subprocess.run([*compiler, PLANTED, "-o", program], check=True)
    return program


def planted() -> Rows:
    yield ["bytes lost", "mymalloc", "Valgrind", "LeakSanitizer"]
    with tempfile.TemporaryDirectory() as folder:
        plain = build_planted(f"{folder}/leaky")
        sanitized = build_planted(f"{folder}/sanitized", "-fsanitize=leak")
        for scene in SCENES:
            workload = Workload(scene, [plain, *scene.split()])
            command = [sanitized, *scene.split()]
            text = subprocess.run(command, capture_output=True, text=True, check=False)
            sizes = [lost_by_us(workload).total(), lost_by_valgrind(workload).total()]
            sizes.append(sum(map(int, re.findall(r"leak of (\d+) byte", text.stderr))))
            yield [scene, *(f"{size:,}" for size in sizes)]


def cost(patterns: str) -> Rows:
    yield ["`run --leaks` against `run`", "processor time", "memory"]
    ratios = []
    with tempfile.NamedTemporaryFile("w") as rules:
        print("leak:*", file=rules, flush=True)
        leaks = [COMMAND, "run", "--leaks", f"--suppressions={rules.name}"]
        for workload in programs(patterns):
            runs = [
                (measure(workload, {}, [COMMAND, "run"]), measure(workload, {}, leaks))
                for _ in range(3)
            ]
            time = median(it.processor_time / base.processor_time for base, it in runs)
            memory = median(it.peak_kib / base.peak_kib for base, it in runs)
            ratios.append([time, memory])
            yield [workload.name, f"{time:.2f}×", f"{memory:.2f}×"]
    means = (f"{geometric_mean(column):.2f}×" for column in zip(*ratios, strict=True))
    yield ["**geometric mean**", *means]


def scan() -> Rows:
    yield ["a lost list", "heap", "processor time", "for each GiB", "pause", "memory"]
    with tempfile.TemporaryDirectory() as folder:
        program = build_planted(f"{folder}/leaky")
        for nodes, node in ((50_000_000, 16), (12_500_000, 64), (800_000, 1024)):
            command = [COMMAND, "run", program, "list", str(nodes), str(node), "wait"]
            pipe = subprocess.PIPE
            with subprocess.Popen(command, stdin=pipe, stdout=pipe) as subject:
                assert subject.stdout and subject.stdout.readline()
                # It ends with status 1.
                asker = ["sh", "-c", '"$0" leaks --json --pid "$1" || true', COMMAND]
                cost = measure(Workload("leaks", [*asker, str(subject.pid)]), {})
            found = json.loads(cost.output)
            if found["lost_blocks"] != nodes:
                raise SystemExit(f"{found['lost_blocks']} of {nodes} nodes were found")
            size, time = found["live_bytes"], cost.processor_time
            yield [
                f"{nodes:,} nodes of {node:,} bytes",
                f"{size >> 20} MiB",
                f"{time:.2f} s",
                f"{time * 2**30 / size:.1f} s",
                f"{found['paused_seconds']:.2f} s",
                f"{cost.peak_kib >> 10} MiB",
            ]


def main() -> None:
    tables: dict[str, Callable[[], Rows]] = {
        "planted": planted,
        "real": lambda: compared(programs(given.workloads)),
        "programs": lambda: compared(checks(given.workloads)),
        "cost": lambda: cost(given.workloads),
        "scan": scan,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(tables)}")
    parser.add_argument("--workloads", default="", help="for real, programs and cost")
    given = parser.parse_args()
    print_tables(parser, tables, given.tables)


if __name__ == "__main__":
    main()
