"""The alarm rule of `seasonal` files that have no `judge`: those of release 0.2.0.

Their scores depend on every number here, so nothing here may change. No new model uses it.
"""
