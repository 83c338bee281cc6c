"""`regression`: a band for a column, given the others. Learning needs scikit-learn, and scoring only the `kernel`."""
