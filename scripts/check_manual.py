"""Holds the manual to the product: its commands run, its links resolve, and its names agree.

usage: python3 scripts/check_manual.py [PAGE...]

The products must be built already; `make test-manual` sees to that.

An `sh` block, or the `$` lines of a `console` block, must run without a warning; output is not
compared. Each `##` section has a scratch folder, with mymalloc installed, links to `docs`,
`examples` and `target`, a small `app.c` built as `./program`, and the toy server as `./server`.
There `make` acts on the source tree, and takes the products and `test` as already made.

On the line before a block, `<!-- status: 1 -->` gives the last command's status, and
`<!-- not run: it needs systemd -->` says why it cannot run.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MANUAL = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
ALREADY_MADE = ["all", "lib", "archive", "cli", "test"]
BLOCK_SECONDS = 120

FENCED = re.compile(
    r"^(?:<!-- (?P<mark>[^\n]*) -->\n)? *```(?P<language>\w*)\n(?P<body>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)
# The loader and the library say these, and then let the program succeed.
WARNING = re.compile(r"cannot be preloaded|^mymalloc: (ignoring|cannot) ", re.MULTILINE)
FLAG = re.compile(r"(?<![\w-])--?[a-z][\w-]*", re.IGNORECASE)
NAME = re.compile(r"\b(?:MYMALLOC|mymalloc)_[A-Za-z_]*[A-Za-z]\b")


@dataclass
class Block:
    place: str
    section: int
    commands: str
    mark: str | None


class Page:
    def __init__(self, path: Path):
        self.path = path.resolve()
        self.name = os.path.relpath(self.path, ROOT)
        self.text = path.read_text(encoding="utf-8")
        self.prose = FENCED.sub("", self.text)
        self.blocks = list(self.shell_blocks())

    def shell_blocks(self) -> Iterator[Block]:
        for match in FENCED.finditer(self.text):
            before = self.text[: match.start()]
            lines = match["body"].replace("\\\n", "").splitlines()
            if match["language"] == "console":
                lines = [line[2:] for line in lines if line.startswith("$ ")]
            elif match["language"] not in ("sh", "bash", "shell"):
                continue
            line = before.count("\n") + 1
            section = FENCED.sub("", before).count("\n## ")
            yield Block(f"{self.name}:{line}", section, "\n".join(lines), match["mark"])

    def code(self) -> list[str]:
        """Each span of code in the prose, and each line of the shell blocks, run or not."""
        lines = [line for block in self.blocks for line in block.commands.splitlines()]
        return re.findall(r"`([^`]+)`", self.prose) + [line.split("#")[0] for line in lines]

    def anchors(self) -> set[str]:
        headings = re.findall(r"^#+ (.*)", self.prose, re.MULTILINE)
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


class Installation:
    """The product under a scratch prefix, and the folder from which a reader types commands."""

    def __init__(self, scratch: Path):
        self.scratch, self.prefix = scratch, scratch / "prefix"
        self.environment = {
            "PATH": f"{self.prefix}/bin:{os.environ['PATH']}",
            "HOME": str(scratch),
            "RUSTUP_HOME": os.environ.get("RUSTUP_HOME", str(Path.home() / ".rustup")),
            "LD_LIBRARY_PATH": f"{self.prefix}/lib",
            "PKG_CONFIG_PATH": f"{self.prefix}/lib/pkgconfig",
        }
        make = [shutil.which("make") or "make", "--no-print-directory", f"--directory={ROOT}"]
        make += [f"--assume-old={target}" for target in ALREADY_MADE]
        self.output(*make, "install", f"PREFIX={self.prefix}")
        wrapper = self.prefix / "bin/make"
        wrapper.write_text(f'#!/bin/sh\nexec {shlex.join(make)} "$@"\n')
        wrapper.chmod(0o755)

        self.template = scratch / "template"
        self.template.mkdir()
        for name in ("docs", "examples", "target"):
            (self.template / name).symlink_to(ROOT / name)
        app = shutil.copy(ROOT / "packaging/tests/programs/indirect.c", self.template / "app.c")
        self.output("cc", "-g", app, "-o", self.template / "program")
        self.output("cc", "-g", ROOT / "docs/inspecting.c", "-o", self.template / "server")

    def output(self, *command: str | Path) -> str:
        done = subprocess.run(
            command, env=self.environment, capture_output=True, text=True, check=False
        )
        if done.returncode != 0:
            sys.exit(f"FAILED: {shlex.join(map(str, command))}\n{done.stderr}")
        return done.stdout + done.stderr

    def man_page(self, name: str) -> str:
        text = (self.prefix / f"share/man/man{name[-1]}/{name}").read_text(encoding="utf-8")
        return re.sub(r"\\f[BIRP]", "", text).replace("\\-", "-")

    def run_section(self, blocks: list[Block]) -> list[str]:
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        shutil.copytree(self.template, folder, symlinks=True, dirs_exist_ok=True)
        return [problem for block in blocks for problem in self.run_block(block, folder)]

    def run_block(self, block: Block, folder: Path) -> Iterator[str]:
        script = block.commands
        if expected := re.fullmatch(r"status: (\d+)", block.mark or ""):
            script = f"{script} || exit $(($? != {expected[1]}))\nfalse"
        elif block.mark is not None:
            if not re.fullmatch(r"not run: \S.*", block.mark):
                yield f"{block.place}: a mark is 'not run: REASON' or 'status: N'"
            return
        # A file, not a pipe, which a program left in the background would keep open.
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            shell = subprocess.Popen(
                ["bash", "-eux", "-o", "pipefail", "-c", script],
                cwd=folder,
                env=self.environment | {"HOME": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
            try:
                with suppress(subprocess.TimeoutExpired):
                    shell.wait(BLOCK_SECONDS)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)
            status = shell.wait()
            log.seek(0)
            output = log.read()
        if status != 0 or WARNING.search(output):
            yield f"{block.place}: the block failed or warned (status {status})\n{output[-3000:]}"


def broken_links(page: Page) -> Iterator[str]:
    for link in re.findall(r"\]\(([^)\s]+)\)", page.prose):
        if "://" in link:
            continue
        file, _, anchor = link.partition("#")
        target = page.path.parent / file if file else page.path
        if not target.exists() or (anchor and anchor not in Page(target).anchors()):
            yield f"{page.name}: the link {link} leads nowhere"


class Interface:
    """The names that the product offers, as it gives them itself."""

    def __init__(self, installed: Installation):
        self.installed = installed
        listing = installed.output("mymalloc", "--help").split("Commands:")[1].split("\n\n")[0]
        subcommands = set(re.findall(r"^  (\S+)", listing, re.MULTILINE)) - {"help"}
        self.flags = {name: self.flags_of(name) for name in sorted(subcommands)}
        complaint = installed.output("env", "LD_PRELOAD=libmymalloc.so", "MYMALLOC_X=1", "true")
        self.variables = set(complaint.split("the known variables are")[1].split())
        header = (ROOT / "include/mymalloc.h").read_text(encoding="utf-8")
        self.functions = set(re.findall(r"^\w.*\b(mymalloc_\w+)\(", header, re.MULTILINE))
        metrics = installed.output("mymalloc", "run", "--stats=prometheus", "true")
        files = " ".join(path.name for path in ROOT.glob("include/*"))
        self.names = self.variables | set(NAME.findall(f"{header} {metrics} {files}"))
        rules = installed.output("make", "--print-data-base", "all")
        self.targets = set(re.findall(r"^([\w-]+):", rules, re.MULTILINE))

    def flags_of(self, subcommand: str) -> set[str]:
        text = self.installed.output("mymalloc", subcommand, "--help")
        options = re.findall(r"^ {2,6}((?:-\w, )?--[\w-]+)", text, re.MULTILINE)
        return set(FLAG.findall(" ".join(options))) - {"-h", "--help"}

    def undocumented(self) -> Iterator[str]:
        def lacks(place: str, text: str, names: set[str]) -> Iterator[str]:
            for name in sorted(names - set(re.findall(r"[\w-]+", text))):
                yield f"{place} does not mention {name}"

        man_page = self.installed.man_page
        commands = Page(ROOT / "docs/command.md").text
        for name, flags in self.flags.items():
            section = commands.partition(f"\n## {name}\n")[2].split("\n## ")[0]
            yield from lacks(f"docs/command.md#{name}", section, flags | {name})
            yield from lacks(f"mymalloc-{name}(1)", man_page(f"mymalloc-{name}.1"), flags)
            yield from lacks("mymalloc(1)", man_page("mymalloc.1"), {f"mymalloc-{name}"})
        guides = "".join(Page(path).prose for path in ROOT.glob("docs/*.md"))
        yield from lacks("the manual", guides, self.functions)
        yield from lacks("docs/options.md", Page(ROOT / "docs/options.md").prose, self.variables)
        yield from lacks("mymalloc(3)", man_page("mymalloc.3"), self.variables | self.functions)
        yield from self.unknown_names("mymalloc(3)", man_page("mymalloc.3"))

    def unknown_names(self, place: str, text: str) -> Iterator[str]:
        for name in sorted(set(NAME.findall(text)) - self.names):
            yield f"{place}: there is no {name}"

    def unknown_commands(self, page: Page) -> Iterator[str]:
        for code in page.code():
            for words in re.findall(r"(?:^|&& |sudo )make\s([^&|;]*)", code):
                for word in re.sub(r"\w+=('[^']*'|\S*)", "", words).split():
                    if not word.startswith("-") and word not in self.targets:
                        yield f"{page.name}: there is no `make {word}`"
            for name, words in re.findall(r"(?:^|=\S+ |\| )mymalloc ([a-z]\S*)([^&|;]*)", code):
                if name not in self.flags:
                    yield f"{page.name}: there is no `mymalloc {name}`"
                    continue
                for flag in set(FLAG.findall(words.split(" -- ")[0])) - self.flags[name]:
                    yield f"{page.name}: `mymalloc {name}` has no {flag}"


def main() -> int:
    pages = [Page(Path(path)) for path in sys.argv[1:] or MANUAL]
    sections = [
        list(blocks)
        for page in pages
        for _, blocks in groupby(page.blocks, lambda block: block.section)
    ]
    with tempfile.TemporaryDirectory(prefix="mymalloc-manual-") as scratch:
        installed = Installation(Path(scratch))
        interface = Interface(installed)
        problems = list(interface.undocumented())
        for page in pages:
            problems += broken_links(page)
            problems += interface.unknown_names(page.name, page.text)
            problems += interface.unknown_commands(page)
        # The toy server mostly sleeps, so sections run side by side.
        with ThreadPoolExecutor(8) as pool:
            for found in pool.map(installed.run_section, sections):
                problems += found

    for problem in problems:
        print(f"FAILED: {problem}", file=sys.stderr)
    marks = [block.mark or "" for page in pages for block in page.blocks]
    left_out = sum(mark.startswith("not run") for mark in marks)
    print(
        f"manual: {len(pages)} pages, {len(marks) - left_out} blocks run, {left_out} not run, "
        f"{len(problems)} problems"
    )
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
