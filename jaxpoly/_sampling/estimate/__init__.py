"""The mean of a function of the draws, with its standard error."""
