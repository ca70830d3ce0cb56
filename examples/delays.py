"""Regress flights' arrival delays on their carrier, beside statsmodels and pyfixest.

The first fit holds the airport of origin fixed. The second compares carriers on the same route.

Run it with `python -m examples.delays`.
"""

import math
import warnings

import pyarrow as pa
import pyarrow.compute as pc
import pyfixest
import statsmodels.formula.api as smf

import streamsketch as ss
from examples import datasets
from streamsketch import finalize

TARGET, FACTORS = "arr_delay", ["carrier", "origin"]


def main() -> None:
    # Cancelled and diverted flights have no arrival delay.
    flights = datasets.flights().filter(pc.field(TARGET).is_valid())
    by_airport(flights)
    print()
    by_route(flights)


def by_airport(flights: pa.Table) -> None:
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


def by_route(flights: pa.Table) -> None:
    route = pc.binary_join_element_wise(flights["origin"], flights["dest"], "-")
    flights = flights.select([TARGET, "carrier"]).append_column("route", route)
    routes = ss.ingest(flights, by="route", categories=["carrier"])
    # This warns that carrier=HA is absorbed: Hawaiian flies one route, and has it to itself.
    fit = finalize.regression(routes, TARGET, "carrier", absorb="route", cluster="route")

    with warnings.catch_warnings():
        # pyfixest warns of the same carrier, and of routes with a single flight.
        warnings.simplefilter("ignore", UserWarning)
        formula = f"{TARGET} ~ carrier | route"
        peer = pyfixest.feols(formula, flights.to_pandas(), vcov={"CRV1": "route"})

    (baseline,) = set(routes.columns) - {TARGET, *fit.features}
    print(f"== With effects of {fit.n_clusters} routes and clustered errors, against {baseline}")
    print(f"\n{'':<12}{'sketch':>16}{'pyfixest':>16}{'standard error':>16}{'pyfixest':>16}")
    for name, coef, stderr in zip(fit.features, fit.coef, fit.stderr, strict=True):
        term = name.replace("=", "[T.") + "]"
        _row(name, coef, peer.coef().get(term, math.nan), stderr, peer.se().get(term, math.nan))


def _row(label: str, *figures: float) -> None:
    print(f"{label:<12}" + "".join(f"{figure:>16.10f}" for figure in figures))


if __name__ == "__main__":
    main()
