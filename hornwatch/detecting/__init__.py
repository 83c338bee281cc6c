"""`detect`: from a file or a frame to incidents, with every choice made for the user and told to them."""
