"""The mergeable summaries that make up a sketch."""
