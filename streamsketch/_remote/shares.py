"""A share: consecutive rows that one task sketches."""

from abc import ABC, abstractmethod

from streamsketch._writer import Writer


class Share(ABC):
    # For the progress bar. Rows that only reading can count are left out.
    n_rows = 0
    n_bytes = 0.0

    @abstractmethod
    def __call__(self, writer: Writer) -> None:
        """Add the rows to an empty writer, at the addresses that one process would give them."""
