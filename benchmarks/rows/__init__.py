"""The work that is timed: each function makes a `Pair` for a number of items."""
