"""One model per key: the fleet, learning it, and running it as streams."""
