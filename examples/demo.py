"""Both jobs on real data, each beside the answer from the whole matrix.

Images of 784 pixels, as wide as an embedding, and a narrow table get exact answers. Their Parquet
shards are sketched in two processes and merged. Ratings of 9,066 films get approximate answers.

Run it with `make demo`, or `python -m examples.demo [FOLDER]`.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path

import streamsketch as ss
from examples import compare, datasets

RANK = 20
TARGET = "arr_delay"
FEATURES = ["dep_delay", "distance", "air_time", "hour"]


def sketch_shards(paths: list[Path], **options) -> ss.Sketch:
    """One worker's job. Only the sketch travels back."""
    with warnings.catch_warnings():
        # The dropped rows are reported once, from the merged sketch's count.
        warnings.simplefilter("ignore", ss.SketchWarning)
        return ss.ingest(paths, workers=1, **options)


def sketch_in_two(pool: Executor, paths: list[Path], **options) -> ss.Sketch:
    halves = [paths[::2], paths[1::2]]
    return ss.merge(list(pool.map(partial(sketch_shards, **options), halves)))


def main(folder: Path) -> None:
    print(f"Writing MNIST and New York's flights as Parquet shards in {folder}/", flush=True)
    mnist, flights = datasets.mnist(), datasets.flights()
    mnist_shards = datasets.write_shards(mnist, folder / "mnist")
    flight_shards = datasets.write_shards(flights, folder / "flights")

    print("Sketching in two processes (the first run also compiles the kernels)", flush=True)
    # Forking a process that has Arrow's threads running is unsafe.
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        digits = sketch_in_two(pool, mnist_shards, rank=RANK, exclude=["label"])
        delays = sketch_in_two(pool, flight_shards, columns=[TARGET, *FEATURES])
    digits.save(folder / "mnist.sketch")
    delays.save(folder / "flights.sketch")

    print('Below, "sketch" comes from the sketch alone, and "exact" from the whole data.')

    # The whole tables serve only for the exact answers.
    pixels = compare.as_matrix(mnist, digits.columns)
    compare.introduce("MNIST, exact at an embedding's width", digits)
    compare.pca(digits, pixels, RANK)
    compare.cx(digits, pixels, RANK)

    ratings = datasets.movielens()
    tastes = ss.ingest(ss.from_long(ratings, row="userId", column="movieId", value="rating"))
    stars = compare.pivoted(ratings, "userId", "movieId", "rating", tastes.columns)
    compare.introduce("MovieLens, approximate on very wide data", tastes)
    compare.pca(tastes, stars, RANK)

    compare.introduce("Flights", delays)
    compare.regression(delays, flights, TARGET, FEATURES)

    print("\nNext, in the environment that `source .venv/bin/activate` opens:")
    print(f"  streamsketch pca {folder / 'mnist.sketch'} --rank 5")
    print(f"  streamsketch regress {folder / 'flights'} --target {TARGET} --features dep_delay")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("build/demo"))
    main(parser.parse_args().folder)
