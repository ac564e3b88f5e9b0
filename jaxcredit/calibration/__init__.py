"""Fitting models to quotes, and hedges through the fit."""
