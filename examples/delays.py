"""Regress flights' arrival delays on their carrier and airport, beside statsmodels.

Run it with `python -m examples.delays`.
"""

import pyarrow.compute as pc
import statsmodels.formula.api as smf

import streamsketch as ss
from examples import datasets
from streamsketch import finalize

TARGET, FACTORS = "arr_delay", ["carrier", "origin"]


def main() -> None:
    # Cancelled and diverted flights have no arrival delay.
    flights = datasets.flights().filter(pc.field(TARGET).is_valid())
    sketch = ss.ingest(flights, columns=[TARGET, *FACTORS], categories=FACTORS)
    fit = finalize.regression(sketch, TARGET, FACTORS)

    frame = flights.select([TARGET, *FACTORS]).to_pandas()
    peer = smf.ols(f"{TARGET} ~ {' + '.join(FACTORS)}", frame).fit()

    baselines = [name for name in sketch.columns if name not in (TARGET, *fit.features)]
    print(f"== Flights: minutes late, over {fit.n_rows:,} flights, against {', '.join(baselines)}")
    print(f"\n{'':<12}{'sketch':>16}{'statsmodels':>16}{'standard error':>16}{'statsmodels':>16}")
    _row("intercept", fit.intercept, peer.params["Intercept"])
    for name, coef, stderr in zip(fit.features, fit.coef, fit.stderr, strict=True):
        term = name.replace("=", "[T.") + "]"
        _row(name, coef, peer.params[term], stderr, peer.bse[term])
    _row("R squared", fit.r2, peer.rsquared)


def _row(label: str, *figures: float) -> None:
    print(f"{label:<12}" + "".join(f"{figure:>16.10f}" for figure in figures))


if __name__ == "__main__":
    main()
