"""The parts of `hornwatch watch`: input as it arrives, alarms, checkpoints and the live view."""
