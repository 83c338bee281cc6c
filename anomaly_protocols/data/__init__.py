"""The dataset, and the one road from frames, arrays and rows to columns, keys and times."""
