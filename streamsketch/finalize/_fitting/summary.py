"""A regression as text, laid out as R lays it out."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamsketch._base.result import is_coarse

# A row of the fit's table, and a function that picks one target's entry from a field.
Term = dict[str, Any]
Own = Callable[[object], float]

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_REMEDIES = {"sketch": "embedding_size or use exact=True", "sample": "sample_size"}


def summarize(fit: Any, level: float | None) -> str:
    """One section for each target."""
    table, count = fit.to_arrow(level), len(fit.features) + fit._has_intercept
    return "\n\n".join(
        "\n".join(_section(fit, index, table.slice(index * count, count).to_pylist(), level))
        for index in range(len(fit._targets))
    )


def _section(fit: Any, index: int, terms: list[Term], level: float | None) -> Iterator[str]:
    def own(values: object) -> float:
        return float(np.atleast_1d(np.asarray(values))[index])

    rows = f"{fit.n_rows:,} rows"
    if fit.total_frequency is not None:
        rows = f"{_count(fit.total_frequency)} observations in {rows}"
    yield f"{fit._title} of {fit._targets[index]} on {rows}"
    yield ""
    yield from _chosen(terms) if fit.lasso else _tests(terms, math.isinf(fit._test_dof), level)
    yield ""
    yield from _design(fit)
    yield from _squares(fit, own) if fit.family == "gaussian" else _likelihood(fit, own)
    yield from _caveats(fit, own)


def _chosen(terms: list[Term]) -> list[str]:
    cells = ((term["term"], format(term["coef"], "z.6g"), "") for term in terms)
    return _aligned([("", "Estimate", ""), *cells])


def _tests(terms: list[Term], is_normal: bool, level: float | None) -> list[str]:
    letter = "z" if is_normal else "t"
    ends = () if level is None else (f"{50 * (1 - level):.6g}%", f"{50 * (1 + level):.6g}%")
    header = ("", "Estimate", "Std. Error", *ends, f"{letter} value", f"Pr(>|{letter}|)", "")
    return [
        *_aligned([header, *map(_cells, terms)]),
        "---",
        "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1",
    ]


def _design(fit: Any) -> Iterator[str]:
    if fit.absorbed:
        keys = zip(fit.absorbed, fit.n_levels, strict=True)
        yield f"Fixed effects: {', '.join(f'{key} ({count:,})' for key, count in keys)}"
    if fit.n_singletons:
        yield f"Rows left out for having a fixed effect to themselves: {fit.n_singletons:,}"
    if fit.errors == "robust":
        yield "Standard errors: robust to heteroskedasticity (HC1)"
    if fit.errors == "clustered":
        keys = zip(np.atleast_1d(fit.cluster), np.atleast_1d(fit.n_clusters), strict=True)
        named = " and ".join(f"{key} ({count:,} clusters)" for key, count in keys)
        yield f"Standard errors: clustered by {named}"


def _squares(fit: Any, own: Own) -> Iterator[str]:
    r2, is_centred = own(fit.r2), fit._has_intercept or bool(fit.absorbed)
    line = f"R-squared{'' if is_centred else ' (uncentred)'}: {_number(r2, 'z.4f')}"
    if not fit.lasso:
        yield (
            f"Residual standard error: {_number(own(fit._sigma), '.6g')} on "
            f"{_count(fit._dof)} degrees of freedom"
        )
        rows = (fit.total_frequency or fit.n_rows) - is_centred
        adjusted = 1 - (1 - r2) * rows / fit._dof if fit._dof else math.nan
        line += f", adjusted: {_number(adjusted, 'z.4f')}"
    if fit.within_r2 is not None:
        line += f", within: {_number(own(fit.within_r2), 'z.4f')}"
    yield line


def _likelihood(fit: Any, own: Own) -> Iterator[str]:
    null = "" if fit.null_deviance is None else f", null deviance: {own(fit.null_deviance):,.8g}"
    if fit.deviance is not None:
        yield f"Deviance: {own(fit.deviance):,.8g} on {_count(fit._dof)} degrees of freedom{null}"
    if fit.log_likelihood is not None:
        yield f"Log-likelihood: {_number(own(fit.log_likelihood), ',.8g')}"
    yield f"Pseudo R-squared (McFadden): {_number(own(fit.r2), 'z.4f')}"
    if fit.converged and fit.n_iterations is not None:
        yield f"Iterations: {fit.n_iterations:,}"


def _caveats(fit: Any, own: Own) -> Iterator[str]:
    if not fit.converged:
        yield "The fit did not converge, so these numbers are unreliable."
    if fit.rank < len(fit.features):
        yield f"Collinear: the {len(fit.features):,} features have rank {fit.rank:,}."
    if fit.lasso:
        ridge = f", ridge penalty {fit.ridge:g}" if fit.ridge else ""
        kept = own(np.count_nonzero(fit.coef, axis=-1))
        share = f"{kept:,.0f} of {len(fit.features):,}"
        yield f"Lasso penalty {fit.lasso:g}{ridge}: {share} features kept."
        yield "There are no standard errors, since the same rows chose the features."
    elif fit.ridge:
        yield f"Ridge penalty {fit.ridge:g}: the standard errors leave out its bias."
    if not fit.exact:
        excess = own(fit.residual_excess)
        above = "an unknown amount" if math.isnan(excess) else f"about {100 * excess:.2g}%"
        yield f"This fit is approximate: its residual is {above} above the exact fit's."
        yield (
            f"The standard errors include the {fit._method}'s error. For less, raise "
            f"{_REMEDIES[fit._method]}."
        )
    if is_coarse(fit.precision):
        yield (
            f"The data was multiplied at a precision of {fit.precision:.0e}. "
            "For all its digits, use exact=True."
        )


def _cells(term: Term) -> tuple[str, ...]:
    pvalue = term["pvalue"]
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.divide(term["coef"], term["stderr"])
    return (
        term["term"],
        _number(term["coef"], ".6g"),
        _number(term["stderr"], ".4g"),
        *(_number(term[end], ".6g") for end in ("lower", "upper") if end in term),
        _number(t, ".2f" if abs(t) < 1e6 else ".2e"),
        "<2e-16" if pvalue < 2e-16 else _number(pvalue, ".3g"),
        next((stars for level, stars in _STARS if pvalue < level), ""),
    )


def _count(value: float) -> str:
    return f"{round(value, 1):,.15g}"


def _number(value: float, form: str) -> str:
    return "NA" if math.isnan(value) else format(value, form)


def _aligned(table: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), stars]).rstrip()
        for name, *numbers, stars in table
    ]
