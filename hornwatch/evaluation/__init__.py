"""Judging detectors against labels, and tuning them."""
