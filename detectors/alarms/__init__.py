"""From a forecast to alarms: its errors become `evidence`, the `judge` draws a band, and alarms form `episodes`."""
