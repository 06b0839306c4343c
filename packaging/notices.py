"""Prints the licences of what is compiled into the library and the command.

usage: notices.py TARGET_TRIPLE
"""

import html
import json
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Any

INTRODUCTION = """\
Third-party notices

mymalloc is under MIT or Apache-2.0. Its library and command also contain the crates below,
unchanged. The source of each, in that version, is in Rust's crate registry and at the address given.

They also contain parts of Rust's standard library (MIT OR Apache-2.0, copyright The Rust Project
Contributors) and of GCC's runtime (GPL-3.0-or-later WITH GCC-exception-3.1).
"""
MUSL_PARTS = """\
The command is linked statically with LLVM's libunwind (Apache-2.0 WITH LLVM-exception) and with
musl (MIT, copyright Rich Felker and others).
"""
MUSL_COPYRIGHT = Path("/usr/share/doc/musl/copyright")
NOTICE_FILE = re.compile(r"(un)?licen[cs]e|copying|copyright|notice", re.IGNORECASE)


def linked_crates(target: str) -> list[Any]:
    """Leaves out what only tests and builds use."""
    command = [os.environ.get("CARGO", "cargo"), "metadata", "--locked"]
    command += ["--format-version=1", f"--filter-platform={target}"]
    metadata = json.loads(subprocess.check_output(command))
    packages = {package["id"]: package for package in metadata["packages"]}
    edges = {node["id"]: node["deps"] for node in metadata["resolve"]["nodes"]}
    ours = set(metadata["workspace_members"])
    found, waiting = set(ours), list(ours)
    while waiting:
        for edge in edges[waiting.pop()]:
            is_normal = any(each["kind"] is None for each in edge["dep_kinds"])
            kinds = [each["kind"] for each in packages[edge["pkg"]]["targets"]]
            if is_normal and ["proc-macro"] not in kinds and edge["pkg"] not in found:
                found.add(edge["pkg"])
                waiting.append(edge["pkg"])
    return sorted((packages[name] for name in found - ours), key=title)


def title(crate: Any) -> str:
    return f"{crate['name']} {crate['version']}"


def notices(crate: Any) -> list[str]:
    folder = Path(crate["manifest_path"]).parent
    named = (path for path in folder.iterdir() if NOTICE_FILE.match(path.name))
    files = sorted(file for path in named for file in [path, *path.rglob("*")])
    return [file.read_text("utf-8", "replace") for file in files if file.is_file()]


def standard_library_notices() -> str | None:
    """Covers the crates and the Unicode data inside it. Some distributions leave the file out."""
    command = [os.environ.get("RUSTC", "rustc"), "--print=sysroot"]
    sysroot = Path(subprocess.check_output(command, text=True).strip())
    page = sysroot / "share/doc/rust/COPYRIGHT-library.html"
    if not page.is_file():
        return None
    text = html.unescape(re.sub(r"<[^>]*>", "", page.read_text("utf-8")))
    paragraphs = (" ".join(each.split()) for each in re.split(r"\n\s*\n", text))
    return "\n\n".join(textwrap.fill(each, 100) for each in paragraphs if each)


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    holders: dict[str, list[str]] = {}
    print(INTRODUCTION)
    if sys.argv[1].endswith("-musl"):
        print(MUSL_PARTS)
        if MUSL_COPYRIGHT.is_file():
            holders[MUSL_COPYRIGHT.read_text("utf-8").strip()] = ["musl"]
    for crate in linked_crates(sys.argv[1]):
        if not crate["license"]:
            sys.exit(f"{title(crate)} names no licence")
        print(f"{title(crate)}: {crate['license']}, {crate['repository'] or '-'}")
        texts = notices(crate)
        if not texts and crate["authors"]:
            print(f"    by {', '.join(crate['authors'])}")
        for text in texts:
            holders.setdefault(text.strip(), []).append(title(crate))
    if standard := standard_library_notices():
        holders[standard] = ["Rust's standard library"]
    for text, names in holders.items():
        print(f"\n{'=' * 80}\nFrom {', '.join(names)}:\n\n{text}")


if __name__ == "__main__":
    main()
