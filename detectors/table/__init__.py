"""Detectors whose instance is a row."""
