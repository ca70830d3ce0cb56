"""Tables whose rows are decided by a log, not by the files in their folder."""
