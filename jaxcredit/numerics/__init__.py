"""Quadrature, the regime ODE, count laws, roots and random events. No finance."""
