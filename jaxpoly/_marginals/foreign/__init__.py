"""Reading other libraries' distributions into tables, and checking what was read."""
