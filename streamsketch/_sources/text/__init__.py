"""CSV and TSV, as programs, spreadsheets and people write them."""
