"""Reading and rewriting the traced programs of users' functions."""
