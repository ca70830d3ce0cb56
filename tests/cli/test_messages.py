from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsketch._cli.messages import with_flags

MISTAKES = {
    "stats absent.parquet": "absent.parquet",
    "stats absent/*.parquet": "absent/",
    "stats notes.txt": "notes.txt",
    "stats empty.parquet": "no rows",
    "stats data --columns aa": "'aa'",
    "stats data --missing skip": "'skip'",
    "stats data --workers 0": "workers",
    "stats gaps.parquet --missing error": "gaps.parquet",
    "pca data --rank 9": "rank",
    "pca data --rank 0": "rank",
    "pca data --rank two": "--rank",
    "pca data --rnak 2": "--rnak",
    "pca 0.sketch --seed 3": "--seed cannot change",
    "pca cut.sketch": "cut.sketch",
    "pac data": "pac",
    "qb data --tol 7": "tol",
    "cx data": "--count",
    "cx data --count 9": "only 4 columns",
    "regress data --target yy": "'yy'",
    "regress data --target y --features aa": "no column 'aa'. Did you mean 'a'?",
    "regress data --target y --features note": "'note'",
    "regress data --target y --features y": "both target and feature",
    "regress data --target y --ridge -1": "ridge",
    "regress empty.parquet --target a": "no rows",
    "regress notes.txt --target y": "notes.txt",
    "sketch data -o absent/s": "no folder absent",
    "sketch data -o data": "name of a file",
    "info data/0.parquet": "not a saved sketch",
    "info absent.sketch": "No such file",
    "merge 0.sketch 0.sketch -o s": "Cannot merge 0.sketch",
    "merge 0.sketch seed.sketch -o s": "differ in seed",
}


@pytest.fixture
def files(run, A):
    run("sketch data/0.parquet -o 0.sketch")
    run("sketch data/1.parquet -o seed.sketch --seed 1")
    Path("cut.sketch").write_bytes(Path("0.sketch").read_bytes()[:-9])
    Path("notes.txt").write_text("Not Parquet at all.")
    pq.write_table(pa.table({"a": pa.array([], pa.float64())}), "empty.parquet")
    pq.write_table(pa.table({"a": [1.0, None, 3.0]}), "gaps.parquet")


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gives_one_line_that_names_it(run, files, line):
    done = run(line)
    assert done.status in (1, 2)
    assert done.out == ""
    (message,) = done.err.splitlines()
    assert message.startswith("error: ")
    assert MISTAKES[line] in message
    assert not Path("s").exists()


def test_a_warning_is_one_line_and_leaves_json_clean(run, files):
    done = run("stats gaps.parquet --json")
    assert done.json()[0]["count"] == 2
    (message,) = done.err.splitlines()
    assert message.startswith("warning: ")
    assert "--missing zero" in message


@pytest.mark.parametrize(
    ("library", "command_line"),
    [
        ('Pass missing="zero".', "Pass --missing zero."),
        ("Use exclude=['a', 'b'] or exact=False.", "Use --exclude a,b or --no-exact."),
        ("Use the same columns=[...].", "Use the same --columns."),
        ("Raise embedding_size.", "Raise --embedding-size."),
        ("data/seed=1/x.parquet has no 'rank=2'.", "data/seed=1/x.parquet has no 'rank=2'."),
    ],
)
def test_advice_is_respelled_as_flags(library, command_line):
    assert with_flags(library) == command_line
