"""Files into named batches."""
