"""Arithmetic that any detector may use: kernels, statistics, neighbours, tails and runs."""
