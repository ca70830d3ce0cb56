"""Arrow columns of each type, as numbers, labels or entries."""
