"""A regression as text, laid out as R lays it out."""

import math
from typing import Any

import numpy as np

from streamsketch._base.result import is_coarse

_HEADER = ("", "Estimate", "Std. Error", "t value", "Pr(>|t|)", "")
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_REMEDIES = {"sketch": "embedding_size or use exact=True", "sample": "sample_size"}


def summarize(fit: Any) -> str:
    """One section for each target."""
    return "\n\n".join(_section(fit, name, index) for index, name in enumerate(fit._targets))


def _section(fit: Any, target: str, index: int) -> str:
    def own(values: object) -> float:
        return float(np.atleast_1d(np.asarray(values))[index])

    numbers = (np.atleast_2d(values)[index] for values in (fit.coef, fit.stderr, fit.pvalues))
    terms = list(zip(fit.features, *numbers, strict=True))
    if fit._has_intercept:
        constant = (fit.intercept, fit.intercept_stderr, fit.intercept_pvalue)
        terms.insert(0, ("(Intercept)", *map(own, constant)))
    r2 = own(fit.r2)
    rows = fit.n_rows - fit._has_intercept
    adjusted = 1 - (1 - r2) * rows / fit._dof if fit._dof else math.nan
    lines = [
        f"Regression of {target} on {fit.n_rows:,} rows",
        "",
        *_aligned([_HEADER, *(_cells(*term) for term in terms)]),
        "---",
        "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1",
        "",
        f"Residual standard error: {_number(own(fit._sigma), '.6g')} on "
        f"{round(fit._dof, 1):,.15g} degrees of freedom",
        f"R-squared{'' if fit._has_intercept else ' (uncentred)'}: {_number(r2, 'z.4f')}, "
        f"adjusted: {_number(adjusted, 'z.4f')}",
    ]
    if fit.rank < len(fit.features):
        lines.append(f"Collinear: the {len(fit.features):,} features have rank {fit.rank:,}.")
    if fit.ridge:
        lines.append(f"Ridge penalty {fit.ridge:g}: the standard errors leave out its bias.")
    if not fit.exact:
        excess = own(fit.residual_excess)
        above = "an unknown amount" if math.isnan(excess) else f"about {100 * excess:.2g}%"
        lines += [
            f"This fit is approximate: its residual is {above} above the exact fit's.",
            f"The standard errors include the {fit._method}'s error. For less, raise "
            f"{_REMEDIES[fit._method]}.",
        ]
    if is_coarse(fit.precision):
        lines.append(
            f"The data was multiplied at a precision of {fit.precision:.0e}. "
            "For all its digits, use exact=True."
        )
    return "\n".join(lines)


def _cells(name: str, estimate: float, stderr: float, pvalue: float) -> tuple[str, ...]:
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.divide(estimate, stderr)
    return (
        name,
        _number(estimate, ".6g"),
        _number(stderr, ".4g"),
        _number(t, ".2f" if abs(t) < 1e6 else ".2e"),
        "<2e-16" if pvalue < 2e-16 else _number(pvalue, ".3g"),
        next((stars for level, stars in _STARS if pvalue < level), ""),
    )


def _number(value: float, form: str) -> str:
    return "NA" if math.isnan(value) else format(value, form)


def _aligned(table: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), stars]).rstrip()
        for name, *numbers, stars in table
    ]
