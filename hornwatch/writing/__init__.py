"""What leaves the process: tables, scored files, pictures, and messages and progress on the terminal."""
