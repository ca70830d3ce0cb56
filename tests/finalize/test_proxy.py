"""What every finalizer shares: refusals, purity, JSON and repr."""

import doctest
import json
from functools import partial

import numpy as np
import pytest

import streamsketch as ss
from streamsketch import finalize
from tests.finalize.cases import case_of, noisy_fit, sketch_of, with_spectrum

RESULTS = {
    "qb": finalize.qb,
    "svd": finalize.svd,
    "pca": finalize.pca,
    "cx": partial(finalize.cx, count=3),
    "regression": partial(finalize.regression, target=0),
    "leverage": finalize.leverage,
}
QUESTIONS = RESULTS | {"stats": finalize.stats, "covariance": finalize.covariance}
WITH_RANK = ("qb", "svd", "pca", "cx", "leverage")


@pytest.mark.parametrize("name", RESULTS)
@noisy_fit
def test_results_are_strict_json_with_a_short_repr_and_leave_the_sketch_alone(case, name):
    before = case.sketch.to_bytes()
    result = RESULTS[name](case.sketch)
    fields = result.to_dict()
    assert json.loads(json.dumps(fields, allow_nan=False)) == fields
    assert fields["exact"] is case.exact
    assert repr(result).lower().startswith(f"{name}(") and len(repr(result)) < 500
    for value in vars(result).values():
        if isinstance(value, np.ndarray):
            value[...] = 0
    assert case.sketch.to_bytes() == before


@pytest.mark.parametrize("name", QUESTIONS)
def test_an_empty_sketch_and_a_non_sketch_are_refused(name):
    with pytest.raises(ss.SketchError, match=r"empty\. Add rows"):
        QUESTIONS[name](ss.Sketch())
    with pytest.raises(ss.SketchError, match="Expected a Sketch, not ndarray"):
        QUESTIONS[name](np.eye(3))


def test_a_sketch_emptied_by_gaps_says_so():
    with pytest.warns(ss.SketchWarning):
        sketch = sketch_of(np.array([[1, np.nan], [2, np.nan]]))
    with pytest.raises(ss.SketchError, match='all 2 rows were dropped.*missing="zero"'):
        finalize.pca(sketch)


@pytest.mark.parametrize("name", WITH_RANK)
def test_a_rank_too_large_says_what_would_do(name):
    with pytest.raises(ss.SketchError, match="at most 30"):
        QUESTIONS[name](case_of("narrow").sketch, rank=31)
    with pytest.raises(ss.SketchError, match="up to 5.*build the sketch with rank=6"):
        QUESTIONS[name](case_of("sketched").sketch, rank=6)
    with pytest.raises(ss.SketchError, match="whole number"):
        QUESTIONS[name](case_of("narrow").sketch, rank=0)


def test_an_exact_sketch_answers_beyond_its_own_rank(exact_case):
    assert finalize.pca(exact_case.sketch, 30).components.shape[0] == 30


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("qb", {"range_size": 0}, "range_size"),
        ("pca", {"range_size": 0, "embedding_size": 0}, "only column statistics"),
        ("cx", {"embedding_size": 0}, "embedding_size="),
        ("covariance", {"embedding_size": 0}, "embedding_size="),
        ("regression", {"embedding_size": 64}, "at least 88.*exact=True"),
        ("leverage", {"embedding_size": 64}, "at least 90"),
    ],
)
def test_a_missing_or_small_part_names_its_option(name, options, message):
    with pytest.raises(ss.SketchError, match=message):
        QUESTIONS[name](sketch_of(with_spectrum("flat", 200, 60), exact=False, **options))


@pytest.mark.parametrize("name", ["pca", "covariance"])
def test_variances_need_two_rows(name):
    with pytest.raises(ss.SketchError, match="at least two rows"):
        QUESTIONS[name](sketch_of(np.ones(3)))


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_docstring_example_runs_on_its_own(name):
    (example,) = doctest.DocTestFinder().find(getattr(finalize, name), globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
