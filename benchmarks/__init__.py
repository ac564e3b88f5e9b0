"""Speed, side by side with other libraries. Run it with `make bench`."""
