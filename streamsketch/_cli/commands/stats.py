"""`stats`: a summary of each column."""

from functools import partial

import streamsketch as ss
from streamsketch._base.display import number
from streamsketch._cli.inputs import answerable
from streamsketch._cli.options import AsJson, Inputs, Reading, reads_data
from streamsketch._cli.output import print_heading, print_json, print_table


@partial(reads_data, grouped=True)
def stats(inputs: Inputs, as_json: AsJson = False, *, reading: Reading) -> None:
    """Count, mean, spread and range of each column, for each group if there are any."""
    from streamsketch._base.result import plain

    # The moments alone answer this, so the costly parts stay off.
    lean = reading.preferring(exact=False, range_size=0, embedding_size=0)
    # But only exact groups share arrays, which is cheaper still.
    sketch = answerable(inputs, reading if any(map(reading.given.get, ("keep_q", "by"))) else lean)
    table = ss.finalize.stats(sketch)
    records = table.to_pylist()
    if as_json:
        print_json(plain(records))
        return
    # Any keys come before the name of the column.
    n_labels = len(getattr(sketch, "by", ())) + 1
    labels, measures = table.column_names[:n_labels], table.column_names[n_labels:]
    rows = [
        [*(_label(row[name]) for name in labels), *(number(row[name]) for name in measures)]
        for row in records
    ]
    print_heading("Statistics", sketch)
    print_table(table.column_names, rows, align="<" * len(labels) + ">" * len(measures))


def _label(value: object) -> str:
    return "-" if value is None else str(value)
