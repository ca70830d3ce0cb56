"""`stats`: a summary of each column."""

import streamsketch as ss
from streamsketch._base.display import number
from streamsketch._cli.inputs import sketch_of
from streamsketch._cli.options import AsJson, Inputs, Reading, reads_data
from streamsketch._cli.output import print_heading, print_json, print_table


@reads_data
def stats(inputs: Inputs, as_json: AsJson = False, *, reading: Reading) -> None:
    """Count, mean, spread and range of each column."""
    from streamsketch._base.result import plain

    # The moments alone answer this, so the costly parts stay off.
    lean = reading.preferring(exact=False, range_size=0, embedding_size=0)
    sketch = sketch_of(inputs, reading if reading.given.get("keep_q") else lean)
    table = ss.finalize.stats(sketch)
    records = table.to_pylist()
    if as_json:
        print_json(plain(records))
        return
    _, *measures = table.column_names
    rows = [(row["column"], *(number(row[name]) for name in measures)) for row in records]
    print_heading("Statistics", sketch)
    print_table(table.column_names, rows, align="<" + ">" * len(measures))
