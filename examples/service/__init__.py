"""A web service that sketches a Kafka topic in the background, and answers from snapshots."""
