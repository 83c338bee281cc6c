"""Judging detectors against labels, and tuning them."""

from hornwatch.evaluation.metrics import IncidentCounts, incident_counts

__all__ = ["IncidentCounts", "incident_counts"]
