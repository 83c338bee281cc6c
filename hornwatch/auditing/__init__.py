"""`audit`: reading later rows, wording what was found, and its page."""
