"""Tables: the piecewise polynomials that hold every map from a standard normal."""
