"""Feed damaged CSV files to the reader, and fail if anything but `SketchError` comes out.

python tests/fuzz/csv_sniffer.py --seconds 600
"""

import argparse
import bz2
import gzip
import lzma
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import pyarrow as pa

import streamsketch as ss
from streamsketch._sources.find import find_files
from streamsketch._sources.text import decoding, records, sniffer
from streamsketch._sources.text.stated import csv

SAMPLES = [
    "a,b,c\n" + "1,2.5,x\n-3,NA,y\n" * 30,
    "Report 2024;;\n;;\nOrt;Größe;Tag\n" + "Köln;1.234,5;2024-01-02\nUlm;0,5;2024-03-04\n" * 20,
    'sep=|\n"a"|"b\nc"\n' + '"x ""y""\nz"| "1"\n' * 30,
    "1\t2\tTRUE\n3\t4e5\tFALSE\n" * 20,
    ",0,1,late\n" + "0,1,2,\n" * 50 + "1,2,3,2024-01-02T03:04:05Z\n",
    "a\n1\n",
]
TOKENS = [
    *',;\t|"\n\r .-+e0\0\x1a\x1c\ufeff\u00a0\u2212\u2003é٣',
    *(
        '""',
        "sep=",
        "NA",
        "inf",
        "1,234",
        "9" * 30,
        "1e999",
        "true",
        "2024-13-45",
        "0x1F",
        "\n,,\n",
    ),
]
STATEMENTS = {
    "delimiter": [",", ";", " ", "\t", "^"],
    "decimal": [".", ","],
    "header": [True, False],
    "encoding": ["utf-8", "utf-16", "cp1251", "shift_jis", "utf-7"],
    "skip_rows": [0, 1, 3, 1000],
    "na_values": ["1", "x", "inf"],
    "text_columns": ["a", "x0"],
}
COMPRESSORS = [
    gzip.compress,
    bz2.compress,
    lambda data: lzma.compress(data, preset=0),
    lambda data: pa.compress(data, "zstd", asbytes=True),
    lambda data: pa.compress(data, "lz4", asbytes=True),
]


def mutated(rng):
    text = rng.choice(SAMPLES)
    text = text[: rng.randrange(80)] if rng.random() < 0.3 else text
    for _ in range(rng.randrange(6)):
        at = rng.randrange(min(len(text), rng.choice([30, 10_000])) + 1)
        text = text[:at] + rng.choice(TOKENS) + text[at + rng.choice([0, 0, 1, 5]) :]
    data = text.encode(rng.choice(["utf-8"] * 5 + ["utf-16", "utf-16-be", "cp1252"]), "replace")
    data = rng.choice(COMPRESSORS)(data) if rng.random() < 0.15 else data
    if rng.random() < 0.2:
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.randbytes(2) + data[at + rng.choice([0, 2, 10_000]) :]
    return data


def attempt(rng, path):
    # Small sizes put the borders of samples and blocks inside these small files.
    decoding.CHUNK_BYTES, sniffer._SAMPLE_BYTES, records._MOST_BLOCK_BYTES = rng.choice(
        [(2**17, 2**17, 2**25), (37, 100, 200)]
    )
    stated = {key: rng.choice(values) for key, values in STATEMENTS.items() if rng.random() < 0.08}
    source = csv(path, **stated)
    if rng.random() < 0.1:
        ss.ingest(source, missing="zero", workers=1)
        return
    for file in find_files(source):
        names = file.outline().schema.names
        for batch in file.read(file.pieces()[0], rng.choice([None, names, names[:1]]), 64, 2):
            batch.validate(full=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0, help="The first case.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ss.SketchWarning)
    stop, seed, refused = time.monotonic() + arguments.seconds, arguments.seed, 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.csv")
        while time.monotonic() < stop:
            rng = random.Random(seed)
            path.write_bytes(data := mutated(rng))
            try:
                attempt(rng, path)
            except ss.SketchError:
                refused += 1
            except Exception:
                traceback.print_exc()
                sys.exit(f"Failed with --seed {seed}, on {data[:300]!r}")
            seed += 1
    print(f"{seed - arguments.seed:,} files, of which {refused:,} were refused. None crashed.")


if __name__ == "__main__":
    main()
