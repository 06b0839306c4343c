#!/usr/bin/env python3
"""Stops seeded programs at random moments, and marks what the report says kept growing."""

import argparse
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SITES = 6
LEAST_RIGHT = 0.95
# "Too short to tell" is right of a site that began or ceased to grow in this last part of the run.
RECENT = 0.25
ROW = re.compile(r"(still growing|too short to tell|stopped)(?:</b>)?</td><td><code[^>]*>(\w+)")


def mark(said: str, began: float, ended: float, stop: float) -> str:
    if said == "too short to tell":
        is_recent = any((1 - RECENT) * stop <= turn <= stop for turn in (began, ended))
        return "too short" if is_recent else "wrong"
    return "right" if (said == "still growing") == (began <= stop < ended) else "wrong"


def trial(folder: Path, seed: int) -> list[tuple[str, str]]:
    """How the run was stopped and the mark, for each site."""
    dice = random.Random(seed)
    seconds = dice.uniform(12, 40)
    ending = dice.choice([signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
    page = folder / f"{seed}.html"
    command = [str(ROOT / "target/release/mymalloc"), "run", "--report", str(page), "--"]
    command += [str(folder / "trends"), str(seed), str(seconds)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        assert run.stdout
        (pid, start), *sites = (run.stdout.readline().decode().split() for _ in range(1 + SITES))
        time.sleep(seconds * dice.uniform(0.3, 0.95))
        stop = time.time() - float(start)
        os.kill(int(pid), ending)
    states = {name: state for state, name in ROW.findall(page.read_text())}
    marks = []
    for name, kind, began, ended in sites:
        said = states.get(name, "nothing")
        marks.append((ending.name, mark(said, float(began), float(ended), stop)))
        if marks[-1][1] == "wrong":
            truth = f"{kind}, grows from {float(began):.1f} to {float(ended):.1f} s"
            print(f"seed {seed}, {ending.name} at {stop:.1f} s: {name} ({truth}): {said}")
    return marks


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=96)
    parser.add_argument("--seed", type=int, default=0, help="that of the first run")
    args = parser.parse_args()
    # A shell's background job would pass on that it ignores this one.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(12) as pool:
        folder, source = Path(name), ROOT / "cli/tests/inspect/programs/trends.c"
        flags = ["-g", "-O1", "-Wall", "-Wextra", "-Werror", "-fno-builtin"]
        subprocess.run(["cc", *flags, source, "-o", folder / "trends"], check=True)
        runs = pool.map(lambda seed: trial(folder, seed), range(args.seed, args.seed + args.runs))
        counts = Counter(each for marks in runs for each in marks)
    for (ending, result), count in sorted(counts.items()):
        print(f"{ending}: {count} {result}")
    right = sum(count for (_, result), count in counts.items() if result != "wrong")
    print(f"{right} of {counts.total()} verdicts are not wrong: {right / counts.total():.1%}")
    return int(right < LEAST_RIGHT * counts.total())


if __name__ == "__main__":
    sys.exit(main())
