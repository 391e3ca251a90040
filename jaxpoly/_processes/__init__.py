"""Series and fields: variables that are correlated in time and in space."""
