"""Scoring, learning per key and Structured Streaming on Spark. Needs the `spark` extra."""

from anomaly_protocols.extras import require_extra

require_extra("spark", "pyspark", "pyarrow", "pandas")

from hornwatch.spark.learning import learn  # noqa: E402
from hornwatch.spark.scoring import score  # noqa: E402
from hornwatch.spark.streaming import stream  # noqa: E402

__all__ = ["learn", "score", "stream"]
