"""A desk's book of traded contracts on the day's quotes: its risk, and its value under scenarios."""
