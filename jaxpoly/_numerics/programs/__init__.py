"""Reading and mending the traced programs of users' functions."""
