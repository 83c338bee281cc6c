"""Detectors whose instance is a point, judged with the whole series in view."""
