"""Trends by segment: which part of a table of events changed, and when."""
