"""`seasonal`: a band for every time, from a level, the cycles of the calendar, and the noise around them."""
