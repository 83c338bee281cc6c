"""Beside Prometheus: pulling history, and a monitor that it scrapes."""
