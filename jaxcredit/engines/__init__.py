"""The exact, simulation and ISDA engines, and the choice between them."""
