"""The correlation matrix of greatest determinant that has some stated entries (Dempster, 1972).

Its inverse is zero in the gaps. `solve` is the way in.
"""
