"""The bytes that each call site held at the peak, from a profile or from heaptrack's trace."""

import subprocess
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

DEPTH = 4
PAGE = 4096

# Frames by file name and place in the page, which need no symbols and survive relocation.
Site = tuple[tuple[str, int], ...]
Sites = Counter[Site]


def frame(path: bytes, address: int) -> tuple[str, int]:
    return Path(path.decode()).resolve().name, address % PAGE


def varint(stream: Iterator[int], byte: int) -> int:
    return byte if byte < 0x80 else byte - 0x80 + (varint(stream, next(stream)) << 7)


def varints(data: bytes) -> list[int]:
    stream = iter(data)
    return [varint(stream, byte) for byte in stream]


def fields(message: bytes) -> dict[int, list[Any]]:
    """Reads a protocol buffer that holds only numbers and strings."""
    found, stream = defaultdict[int, list[Any]](list), iter(message)
    for byte in stream:
        tag, value = varint(stream, byte), varint(stream, next(stream))
        is_sized = tag & 7 == 2
        found[tag >> 3].append(
            bytes(next(stream) for _ in range(value)) if is_sized else value
        )
    return found


def from_profile(path: Path) -> Sites:
    profile, sites = fields(path.read_bytes()), Sites()
    strings = profile[6]
    files = {each[1][0]: strings[each[5][0]] for each in map(fields, profile[3])}
    frames = {
        each[1][0]: frame(files.get(each[2][0], b"?"), each[3][0])
        for each in map(fields, profile[4])
    }
    for sample in map(fields, profile[2]):
        labels = {strings[each[1][0]]: each[3][0] for each in map(fields, sample[3])}
        stack = varints(sample[1][0])[:DEPTH]
        sites[tuple(frames[each] for each in stack)] += labels[b"peak_bytes"]
    return +sites


def records(path: Path) -> Iterator[bytes]:
    unpacker = "zstd" if path.suffix == ".zst" else "gzip"
    with subprocess.Popen([unpacker, "-dc", path], stdout=subprocess.PIPE) as process:
        assert process.stdout
        yield from process.stdout


def from_heaptrack(path: Path) -> Sites:
    # heaptrack numbers strings, addresses and stacks from 1, and kinds of blocks from 0.
    strings, frames, stacks = [b"?"], [("?", 0)], list[Site]([()])
    kinds: list[tuple[int, Site]] = []
    live = peak = 0
    at_peak, since_peak = Counter[int](), Counter[int]()
    for line in records(path):
        tag = line[:1]
        if tag in b"+-":
            kind, sign = int(line.split()[1], 16), 1 if tag == b"+" else -1
            live += sign * kinds[kind][0]
            since_peak[kind] += sign
            if live > peak:
                peak = live
                at_peak.update(since_peak)
                since_peak.clear()
        elif tag == b"s":
            strings.append(line.rstrip(b"\n").split(b" ", 2)[-1])
        elif tag in b"ita":
            first, second = (int(word, 16) for word in line.split()[1:3])
            if tag == b"i":
                frames.append(frame(strings[second], first))
            elif tag == b"t":
                stacks.append((frames[first], *stacks[second])[:DEPTH])
            else:
                kinds.append((first, stacks[second]))
    sites = Sites()
    for kind, count in at_peak.items():
        sites[kinds[kind][1]] += count * kinds[kind][0]
    return +sites
