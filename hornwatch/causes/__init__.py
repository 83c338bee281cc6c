"""The few segments that account for a change."""
