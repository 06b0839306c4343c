"""What the benchmark scripts share: paths, allocators and Markdown tables."""

import argparse
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import geometric_mean

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / "target/bench"
LIBRARY = ROOT / "target/release/libmymalloc.so"
MIB = 1 << 20
RIVALS = ("glibc", "jemalloc", "gperftools", "google-tcmalloc", "mimalloc", "snmalloc")
FORMER_NAMES = {"tcmalloc": "gperftools"}
# A thread has one restartable sequence area, and the per-CPU caches need it.
RIVAL_SETTINGS = {"google-tcmalloc": {"GLIBC_TUNABLES": "glibc.pthread.rseq=0"}}


class ProbeFailed(Exception):
    pass


@dataclass(frozen=True)
class Allocator:
    name: str
    library: Path | None
    settings: dict[str, str] = field(default_factory=dict)

    def with_settings(self, **settings: str) -> "Allocator":
        return replace(self, settings=self.settings | settings)

    def environment(self) -> dict[str, str]:
        """For a process that starts in ROOT. None of the caller's settings reach it."""
        # A relative path keeps spaces above the checkout out of LD_PRELOAD.
        library = f"./{os.path.relpath(self.library, ROOT)}" if self.library else ""
        return {"PATH": os.environ["PATH"], "LD_PRELOAD": library} | self.settings

    def linked_environment(self) -> dict[str, str]:
        """For a program that may link to jemalloc, where glibc too has to be put first."""
        environment = self.environment()
        return environment | {"LD_PRELOAD": environment["LD_PRELOAD"] or "libc.so.6"}

    def try_run(self, command: Sequence[object], **variables: str) -> str:
        """Runs a probe on this allocator, and gives its output or raises ProbeFailed."""
        arguments = [*map(str, command)]
        done = subprocess.run(
            arguments,
            env=self.environment() | variables,
            cwd=ROOT,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            check=False,
        )
        failure = f"{shlex.join(arguments)} failed under {self.name}"
        if "cannot be preloaded" in done.stderr:
            sys.exit(f"{failure}\n{done.stderr}")
        if done.returncode != 0:
            raise ProbeFailed(f"{failure} with status {done.returncode}\n{done.stderr}")
        return done.stdout

    def run(self, command: Sequence[object], **variables: str) -> str:
        try:
            return self.try_run(command, **variables)
        except ProbeFailed as failure:
            sys.exit(str(failure))

    def figures(self, command: Sequence[object], **variables: str) -> list[float]:
        """Gives what a probe built on probes/wrappers.h printed at exit."""
        _, mark, rest = self.run(command, **variables).rpartition("\nprobe: ")
        if not mark:
            sys.exit(f"{command[0]} gave no figures under {self.name}")
        return [*map(float, rest.splitlines()[0].split())]


OURS = Allocator("mymalloc", LIBRARY)
GLIBC = Allocator("glibc", None)
DEFAULT_ALLOCATORS = [
    OURS,
    GLIBC,
    *(
        Allocator(name, BUILD / f"rivals/{name}.so", RIVAL_SETTINGS.get(name, {}))
        for name in RIVALS[1:]
    ),
]
POLICIES = [
    Allocator(policy, LIBRARY, {"MYMALLOC_POLICY": policy})
    for policy in ("first-fit", "best-fit")
]


def words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


def parse_variant(text: str) -> Allocator:
    """Reads NAME=PART,PART...; a part is a library's path or VARIABLE=VALUE."""
    name, _, parts = text.partition("=")
    if not name or not parts:
        sys.exit(f"'{text}' is not NAME=LIBRARY or NAME=VARIABLE=VALUE")
    library, settings = LIBRARY, {}
    for part in parts.split(","):
        variable, is_setting, value = part.partition("=")
        if is_setting:
            settings[variable] = value
        else:
            library = Path(part).resolve()
    return Allocator(name, library, settings)


def add_allocator_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--allocators", default="", help="names")
    parser.add_argument("--extra", default="", help="NAME=LIBRARY,VARIABLE=VALUE ...")


def choose_allocators(names: str, variants: str) -> list[Allocator]:
    known = {allocator.name: allocator for allocator in DEFAULT_ALLOCATORS + POLICIES}
    wanted = [FORMER_NAMES.get(name, name) for name in words(names)]
    for name in wanted:
        if name not in known:
            sys.exit(f"no allocator is called '{name}': choose from {', '.join(known)}")
    chosen = [known[name] for name in wanted] or DEFAULT_ALLOCATORS
    chosen = chosen + [parse_variant(text) for text in shlex.split(variants)]
    return list({allocator.name: allocator for allocator in chosen}.values())


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the heading. Only the first column is aligned left."""
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]

    def line(row: Sequence[str]) -> str:
        cells = [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        return f"| {' | '.join(cells)} |"

    return "\n".join(map(line, [rows[0], rule, *rows[1:]]))


def print_tables(
    parser: argparse.ArgumentParser,
    tables: Mapping[str, Callable[[], Iterator[list[str]]]],
    names: Sequence[str],
) -> None:
    """Those named, or else all."""
    if not tables.keys() >= set(names):
        parser.error(f"choose from {', '.join(tables)}")
    for name in names or tables:
        print(markdown_table(list(tables[name]())), end="\n\n", flush=True)


def mean_and_worst(ratios: Sequence[float]) -> str:
    return f"{geometric_mean(ratios):.2f} ({max(ratios):.2f})" if ratios else "-"


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"
