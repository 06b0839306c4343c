"""Writes the inputs of real programs that are too large to commit; the same every time."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from random import Random

WORDS = ["amber", "birch", "copper", "delta", "ember", "fjord", "granite", "harbour"]
PRODUCTS = 70_000
HOSTS = 24_000
OBJECTS = 20
FUNCTIONS_PER_OBJECT = 8_000


def phrase(random: Random, most: int) -> str:
    return " ".join(random.choices(WORDS, k=random.randint(1, most)))


def catalog(random: Random) -> Iterator[str]:
    yield "<catalog>"
    for number in range(PRODUCTS):
        yield f'<product id="p{number}" shelf="{random.choice(WORDS)}">'
        yield f"<name>{phrase(random, 3)}</name><about>{phrase(random, 30)}</about>"
        for _ in range(random.randint(1, 4)):
            yield f'<offer cents="{random.randrange(9999)}">{phrase(random, 2)}</offer>'
        yield "</product>"
    yield "</catalog>"


def zone(random: Random) -> Iterator[str]:
    yield "$ORIGIN example."
    yield "$TTL 3600"
    yield "@ SOA ns admin 1 7200 3600 86400 3600"
    yield "@ NS ns"
    for number in range(HOSTS):
        host = f"host{number}.{random.choice(WORDS)}"
        yield f"{host} A 192.0.2.{random.randrange(256)}"
        yield f"{host} AAAA 2001:db8::{number:x}"
        yield f"{host} MX 10 mail.{random.choice(WORDS)}"
        yield f'{host} TXT "{phrase(random, 12)}"'


def assembly(random: Random, index: int) -> Iterator[str]:
    """A section and a string for each function, which refers to three others."""
    for number in range(FUNCTIONS_PER_OBJECT):
        name = f"function_{index}_{number}"
        yield '.section .rodata.str1.1,"aMS",%progbits,1'
        yield f'.L{number}: .asciz "{phrase(random, 6)}"'
        yield f'.section .data.{name},"aw"\n.globl {name}\n{name}: .quad .L{number}'
        for _ in range(3):
            other = random.randrange(OBJECTS), random.randrange(FUNCTIONS_PER_OBJECT)
            yield f".quad function_{other[0]}_{other[1]}"


def text(lines: Iterator[str]) -> str:
    return "".join(f"{line}\n" for line in lines)


def write_archive(path: Path, random: Random) -> None:
    with tempfile.TemporaryDirectory() as folder:
        objects = [f"{folder}/{index}.o" for index in range(OBJECTS)]
        for index, name in enumerate(objects):
            source = text(assembly(random, index))
            subprocess.run(["as", "-o", name], input=source, text=True, check=True)
        path.unlink(missing_ok=True)
        subprocess.run(["ar", "rcD", path, *objects], check=True)


def main() -> None:
    path, random = Path(sys.argv[1]), Random(0)
    if path.suffix == ".a":
        write_archive(path, random)
    else:
        path.write_text(text({".xml": catalog, ".zone": zone}[path.suffix](random)))


if __name__ == "__main__":
    main()
