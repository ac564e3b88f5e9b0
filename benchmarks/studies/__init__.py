"""Measurements of jaxcredit alone. Each returns the rows of a table."""
