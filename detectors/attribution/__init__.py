"""The search for the few segments that account for a change, on arrays."""
