"""Each method's promise beside its value on real data. A module a topic, each with `run()`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Promise:
    """It holds if `measured` is at most `bound`."""

    claim: str
    setting: str
    bound: float
    measured: float
