"""The other side of each comparison. The tests use those that need no GPL package."""
