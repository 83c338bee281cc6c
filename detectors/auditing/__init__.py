"""Whether later rows are still like a baseline, and how often they alarm, in bounded memory."""
