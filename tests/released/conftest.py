# A script for the released checkout, in which this package of tests does not exist.
collect_ignore = ["write_pickles.py"]
