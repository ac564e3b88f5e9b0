"""Models of correlated default, one family a file."""
