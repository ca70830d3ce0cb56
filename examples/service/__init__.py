"""A web service that sketches a topic or a folder in the background, and answers from snapshots."""
