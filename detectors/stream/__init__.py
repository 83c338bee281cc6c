"""Detectors whose instance is the next value, judged on the past alone."""
