"""What can be learnt of a Spark DataFrame without running any of it."""

import re
from typing import Any

from streamsketch._sketch.ingest.tasks import FAN_IN

_STAGES = re.compile("AdaptiveSparkPlan|Exchange|Subquery")


def is_staged(df: Any) -> bool:
    """Whether any action on `df`, however small, may first run a shuffle or a subquery."""
    try:
        plan = df._jdf.queryExecution().executedPlan().toString()
    except (AttributeError, NotImplementedError):  # Spark Connect does not tell.
        return True
    return bool(_STAGES.search(plan))


def partition_count(df: Any) -> tuple[int, bool]:
    """The count, and whether it is a guess that Spark should be left to correct.

    It sets only the depth of the tree. The driver merges whatever is left.
    """
    if not is_staged(df):
        return int(df.rdd.getNumPartitions()), False
    conf = df.sparkSession.conf
    usual = conf.get("spark.sql.shuffle.partitions")
    count = max(int(usual), FAN_IN**2) if usual.isdecimal() else FAN_IN**4
    return count, conf.get("spark.sql.adaptive.enabled").lower() == "true"
