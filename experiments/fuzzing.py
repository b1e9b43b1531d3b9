"""Damage what we parse ourselves, at random. Each input must give a result or an InputError.

`python experiments/fuzzing.py 300` gives each parser that many seconds, and prints what fails.
"""

import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import batfit_lab as bl
from batfit_lab.cells.bpx_sections import Section
from batfit_lab.cells.potential_table import read_table
from batfit_lab.cells.sentences import parse_sentence

FAULTS = Path(__file__).parents[1] / "tests" / "faults"
MAX_BYTES, MAX_SECONDS, SEED_BYTES = 4 * 2**30, 10, 3000
PIECES = (
    *b'0 -1 1e999 1e-999 nan inf 99999999999999999999 : , ; " ( ) ** / . - % mV 12:00:00'.split(),
    *(b"", b" ", b"\n", b"\t", b"\0", b"\xff", b"2022-05-09", "²".encode()),
)


def damaged(content: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice((1, 1, 2, 5))):
        # Headings and first rows decide most, so they are hit most.
        at, size = int(len(content) * rng.random() ** 2), rng.choice((0, 1, 3, 10, 100))
        piece, old = rng.choice(PIECES), content[at : at + size]
        content = rng.choice(
            (
                content[:at] + piece + content[at + size :],
                content[:at] + old * rng.choice((2, 50)) + content[at + size :],
                content.replace(old[:3] or b",", piece),
                content[:at],
            )
        )
    return content


def parsers(scratch: Path) -> dict[str, tuple[list[bytes], Callable[[bytes], object]]]:
    """Each with the inputs that are damaged for it."""

    def saved(content: bytes) -> Path:
        scratch.write_bytes(content)
        return scratch

    def heads(pattern: str) -> list[bytes]:
        return [each.read_bytes()[:SEED_BYTES] for each in sorted(FAULTS.glob(pattern))]

    def expression(text: bytes) -> object:
        return Section("", {"f": text.decode("latin-1")}).function("f")(np.linspace(0, 1, 5))

    tables = heads("potential_*") + heads("lives/*bare_[ac]*")
    steps = [b"Discharge at C/2 for 2 hours or until < 2.5 V", b"Hold at 4.2 V until 50 mA"]
    return {
        "cycler": (heads("lives/*.csv") + heads("*.*t"), lambda b: bl.read_cycler(saved(b))),
        "table": (tables, lambda b: read_table(saved(b)).potential()),
        "sentence": (steps, lambda text: parse_sentence(text.decode("latin-1"), 2.0)),
        "expression": ([b"4.2 - 0.5 * x ** 2 + exp(-30 * x) / tanh(x + 1)"], expression),
    }


def failures(name: str, seeds: Iterator[int]) -> Iterator[tuple[int, str]]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        inputs, parse = parsers(Path(folder) / "input.csv")[name]
        for seed in seeds:
            rng = random.Random(seed)
            try:
                parse(damaged(rng.choice(inputs), rng))
            except bl.InputError:
                pass
            except Exception as error:
                own = [f for f in traceback.extract_tb(error.__traceback__) if "batfit" in f[0]][-1]
                yield seed, f"{error!r:.100} in {Path(own.filename).name}:{own.lineno}"


def seeds_for(seconds: float) -> Iterator[int]:
    ends, seed = time.monotonic() + seconds, 0
    while time.monotonic() < ends:
        signal.alarm(MAX_SECONDS)
        yield (seed := seed + 1)
    signal.alarm(0)
    print(f"  {seed:,} inputs")


def _too_slow(*_: object) -> None:
    raise TimeoutError


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
    signal.signal(signal.SIGALRM, _too_slow)
    for parser in sys.argv[2:] or parsers(Path()):
        print(parser)
        found = {what: seed for seed, what in failures(parser, seeds_for(float(sys.argv[1])))}
        print(*(f"  seed {seed}: {what}" for what, seed in found.items()), sep="\n")
