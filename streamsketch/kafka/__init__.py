"""Sketch Kafka topics, counting every row exactly once. Needs `streamsketch[kafka]`."""

from streamsketch.kafka._consumer import Consumer, consume

__all__ = ["Consumer", "consume"]
