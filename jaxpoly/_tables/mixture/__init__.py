"""The table of a mixture, from the tables of its components."""
