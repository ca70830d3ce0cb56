"""Programs that use streamsketch on real data. Run them from the root of a clone."""
