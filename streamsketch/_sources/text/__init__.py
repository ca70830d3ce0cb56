"""CSV and TSV, as programs, spreadsheets and people write them."""

from streamsketch._sources.text.csv_file import CsvFile

__all__ = ["CsvFile"]
