"""From the data that people have to rows that can be judged, one step a module."""
