"""A fitted regression, however it was fitted."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import SketchError
from streamsketch._base.result import SINGLE_PRECISION, Tabular
from streamsketch._base.types import Array
from streamsketch._columns.passthrough import distinct
from streamsketch._columns.reader import RowReader
from streamsketch._sketch.storage.results import Storable
from streamsketch._sources.scan import Located, located_batches
from streamsketch.finalize._applying.stream import Applicable, Outputs
from streamsketch.finalize._fitting.summary import summarize

# A float for one target, and an array with an entry a target for a list of them.
PerTarget = Any
_OPTIONAL_PER_TARGET = ("within_r2", "deviance", "null_deviance", "log_likelihood")
_TITLES = {
    "gaussian": "Regression",
    "binomial": "Logistic regression",
    "poisson": "Poisson regression",
}


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Storable):
    """Fixed effects that a fit absorbed. List a subclass in `finalize.load`."""

    def of(self, rows: Located) -> Array:
        """The sum of each row's effects, of shape (n, t). NaN where a key is null or unknown."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Tabular, Applicable):
    """A fitted model of p features. A list of t targets adds a first axis of length t.

    Attributes
    ----------
    target : str, or tuple of t str
    features : tuple of p str
    coef, stderr, pvalues : (p,) arrays
        Standard errors include the error of the sketch or sample, and are NaN for coefficients
        that it does not determine. The p-values are two-sided. Neither allows for a ridge's bias.
    intercept, intercept_stderr, intercept_pvalue : float
        0, NaN and NaN for a model without an intercept.
    r2 : float
        About the mean, or about zero without an intercept. NaN where there is nothing to explain.
    residual_norm : float
        The norm of this fit's residual on all rows. An estimate unless `exact`.
    residual_excess : float
        The estimated share by which `residual_norm` exceeds the exact solution's. 0 if `exact`.
    n_rows : int
    rank : int
        The rank of the features, not counting the intercept. It is below p if they are collinear.
    ridge, lasso : float
        A lasso has NaN for its standard errors and p-values.
    exact : bool
        No random sketch or sample was used, so the result is right to within `precision`.
    precision : float
        The relative error that rounding leaves in the inner product of two columns.
    family : "gaussian", "binomial" or "poisson"
        The last two have a logit and a log link, z tests, and McFadden's pseudo-R² as `r2`.
    errors : "classical", "robust" or "clustered"
    cluster, n_clusters : str and int, or None
        Tuples, if the errors are clustered by several keys.
    absorbed, n_levels : tuples of str and of int
        The keys whose fixed effects were taken out, and the number of values of each.
    n_singletons : int
        Rows left out, and not in `n_rows`, because each had a fixed effect to itself.
    within_r2 : float or None
        The share explained of what the fixed effects leave.
    deviance, null_deviance, log_likelihood : float or None
        Of a binomial or Poisson fit.
    n_iterations : int or None
    converged : bool
    total_frequency : float or None
        With frequency weights, the number of observations that the rows stand for.
    """

    target: str | tuple[str, ...]
    features: tuple[str, ...]
    coef: Array
    stderr: Array
    pvalues: Array
    intercept: PerTarget
    intercept_stderr: PerTarget
    intercept_pvalue: PerTarget
    r2: PerTarget
    residual_norm: PerTarget
    residual_excess: PerTarget
    n_rows: int
    rank: int
    ridge: float
    exact: bool
    precision: float = field(default=SINGLE_PRECISION, kw_only=True)
    _method: str
    _has_intercept: bool
    _sigma: Array
    _dof: float
    _test_dof: float
    _reader: RowReader
    _: dataclasses.KW_ONLY
    lasso: float = 0.0
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian"
    errors: Literal["classical", "robust", "clustered"] = "classical"
    cluster: str | tuple[str, ...] | None = None
    n_clusters: int | tuple[int, ...] | None = None
    absorbed: tuple[str, ...] = ()
    n_levels: tuple[int, ...] = ()
    n_singletons: int = 0
    within_r2: PerTarget = None
    deviance: PerTarget = None
    null_deviance: PerTarget = None
    log_likelihood: PerTarget = None
    n_iterations: int | None = None
    converged: bool = True
    total_frequency: float | None = None
    _effects: Effects | None = None

    @classmethod
    def _of(
        cls,
        target: str | tuple[str, ...],
        features: Sequence[str],
        estimates: Array,
        stderr: Array,
        *,
        reader: RowReader,
        has_intercept: bool,
        dof: float,
        test_dof: float,
        r2: PerTarget,
        residual_norm: PerTarget,
        sigma: PerTarget = math.nan,
        residual_excess: PerTarget = 0.0,
        method: str = "sketch",
        effects: Effects | None = None,
        **fields: Any,
    ) -> "Regression":
        """`estimates` and `stderr` have a row a feature, then one for the intercept, even if the
        model has none. They have a column a target, or one axis for one target.

        `dof` is the residual's, and `test_dof` that of the t tests: infinite for z tests.
        `fields` are the other public fields, of which `n_rows`, `rank` and `precision` are needed.
        """
        from scipy import special  # Here, so that other questions do not wait for it.

        single = isinstance(target, str)
        shape = len(features) + 1, 1 if single else len(target)
        estimates, stderr = np.reshape(estimates, shape), np.reshape(stderr, shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalues = 2 * special.stdtr(test_dof, -np.abs(estimates / stderr))

        def terms(values: Array) -> Array:
            return (values[:-1, 0] if single else values[:-1].T).copy()

        def each(values: PerTarget) -> Any:
            return float(np.ravel(values)[0]) if single else np.full(shape[1], values, np.float64)

        fields = {"ridge": 0.0, "exact": True, **fields}
        for name in _OPTIONAL_PER_TARGET:
            if fields.get(name) is not None:
                fields[name] = each(fields[name])
        return cls(
            target=target,
            features=tuple(features),
            coef=terms(estimates),
            stderr=terms(stderr),
            pvalues=terms(pvalues),
            intercept=each(estimates[-1]),
            intercept_stderr=each(stderr[-1]),
            intercept_pvalue=each(pvalues[-1]),
            r2=each(r2),
            residual_norm=each(residual_norm),
            residual_excess=each(residual_excess),
            _method=method,
            _has_intercept=has_intercept,
            _sigma=np.full(shape[1], sigma, np.float64),
            _dof=float(dof),
            _test_dof=float(test_dof),
            _reader=reader,
            _effects=effects,
            **fields,
        )

    @property
    def _targets(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target

    @property
    def _title(self) -> str:
        if self.lasso:
            return "Elastic net" if self.ridge else "Lasso"
        return _TITLES[self.family]

    def predict(self, data: Any) -> Array:
        """The fitted value for each row of `data`: shape (n,), or (n, t) for a list of targets.

        It is a probability for the binomial family, and an expected count for the Poisson. With
        absorbed effects, `data` needs the keys, and a key that the fit never saw gives NaN.
        """
        linear = self._linear(data) if self._effects is None else self._with(self._effects, data)
        if self.family == "binomial":
            from scipy import special

            return special.expit(linear)
        with np.errstate(over="ignore"):
            return np.exp(linear) if self.family == "poisson" else linear

    def _linear(self, data: Any) -> Array:
        width = None if self.coef.ndim == 1 else len(self.coef)
        return self._reader.apply(data, lambda rows: rows @ self.coef.T + self.intercept, width)

    def _with(self, effects: Effects, data: Any) -> Array:
        layout, shape = self._reader.used, self.coef.shape[:-1]
        needed = list(dict.fromkeys([*layout.needed, *self.absorbed]))
        found = [data] if isinstance(data, Located) else located_batches(data, needed, layout.width)
        sums = (self._linear(rows) + effects.of(rows).reshape(-1, *shape) for rows in found)
        return np.concatenate([np.empty((0, *shape)), *sums])

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals for `coef`: its shape, and a last axis for the two ends.

        They are NaN where `stderr` is. `to_arrow(level)` has the intercept's too.

        Examples
        --------
        >>> import numpy as np, streamsketch as ss
        >>> sketch = ss.ingest(np.array([[0, 1.1], [1, 2.9], [2, 4.9], [3, 7.1]]))
        >>> ss.finalize.regression(sketch, "x1").conf_int(0.9).round(3)
        array([[1.815, 2.185]])
        """
        margin = self._critical_value(level) * self.stderr
        return np.stack([self.coef - margin, self.coef + margin], axis=-1)

    def _critical_value(self, level: float) -> float:
        from scipy import special

        if not (isinstance(level, Real) and 0 < level < 1):
            raise SketchError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        if self.lasso:
            raise SketchError(
                "A lasso has no confidence intervals, since the same rows chose its features. "
                "Fit those features without lasso, on other rows."
            )
        tail = (1 - float(level)) / 2
        if math.isinf(self._test_dof):
            return -float(special.ndtri(tail))
        return -float(special.stdtrit(self._test_dof, tail))

    def to_arrow(self, level: float | None = None) -> pa.Table:
        """A table of `coef`, `stderr` and `pvalue`, a row per target and term, intercept first.

        A `level` such as 0.95 adds the ends of the confidence intervals, `lower` and `upper`.
        """
        targets = self._targets
        terms = ("(Intercept)", *self.features)[not self._has_intercept :]
        pairs = {
            "coef": (self.intercept, self.coef),
            "stderr": (self.intercept_stderr, self.stderr),
            "pvalue": (self.intercept_pvalue, self.pvalues),
        }
        columns: dict[str, Any] = {
            "target": np.repeat(targets, len(terms)),
            "term": terms * len(targets),
        }
        for name, (constant, rest) in pairs.items():
            columns[name] = np.column_stack([constant, np.atleast_2d(rest)])[
                :, -len(terms) :
            ].ravel()
        if level is not None:
            margin = self._critical_value(level) * columns["stderr"]
            columns |= {"lower": columns["coef"] - margin, "upper": columns["coef"] + margin}
        return pa.table(columns)

    def summary(self, level: float | None = None) -> str:
        """A table of the coefficients and the fit, in the manner of R's `summary(lm(...))`.

        A `level` such as 0.95 adds confidence intervals.
        """
        return summarize(self, level)

    def _shown(self) -> dict[str, Any]:
        # Each kind of fit leaves the fields of the other kinds at their defaults.
        unused = {f.name for f in dataclasses.fields(self) if _is_default(self, f)}
        return {name: value for name, value in super()._shown().items() if name not in unused}

    def _axes(self) -> dict[str, str]:
        t = "" if isinstance(self.target, str) else "t"
        of_terms = dict.fromkeys(("coef", "stderr", "pvalues"), f"{t}p")
        constant = "intercept", "intercept_stderr", "intercept_pvalue"
        fit = "target", "r2", "residual_norm", "residual_excess", *_OPTIONAL_PER_TARGET
        sizes = {"features": "p", "_reader": "p", "absorbed": "k", "n_levels": "k"}
        sizes |= dict.fromkeys(("cluster", "n_clusters"), "c" * isinstance(self.cluster, tuple))
        return sizes | of_terms | dict.fromkeys(constant + fit, t)

    def _outputs(self) -> Outputs:
        names = distinct(f"predicted_{name}" for name in self._targets)
        return Outputs(names, self.predict, self._reader, self.absorbed)


def _is_default(fit: Regression, field: dataclasses.Field[Any]) -> bool:
    value = getattr(fit, field.name)
    return type(value) is type(field.default) and bool(value == field.default)
