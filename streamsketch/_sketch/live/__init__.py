"""Sketches that a background thread keeps current: the `Follower`, and what Kafka's shares."""
