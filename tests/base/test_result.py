import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Answer(Result):
    value: Any
    _hidden: int = 7


def test_to_dict_is_strict_json_without_private_fields():
    value = {
        "array": np.array([[1.0, np.nan], [-np.inf, 2.0]]),
        "scalars": (np.float64("inf"), np.float32(0.5), np.int64(3), np.True_, None, "a"),
        "table": pa.table({"a": [1.0, float("nan")], "b": ["x", None]}),
    }
    assert json.loads(json.dumps(Answer(value).to_dict(), allow_nan=False)) == {
        "value": {
            "array": [[1.0, None], [None, 2.0]],
            "scalars": [None, 0.5, 3, True, None, "a"],
            "table": {"a": [1.0, None], "b": ["x", None]},
        }
    }


def test_repr_gives_scalars_and_shapes():
    assert repr(Answer(np.float64(1 / 3))) == "Answer(value=0.333333)"
    assert repr(Answer(np.zeros((20, 784)))) == "Answer(value=<array 20 × 784>)"
    assert repr(Answer(pa.table({"a": [1, 2]}))) == "Answer(value=<table 2 × 1>)"
    assert repr(Answer(tuple("abcdefg"))) == "Answer(value=('a', 'b', 'c', ... 7 in all))"
