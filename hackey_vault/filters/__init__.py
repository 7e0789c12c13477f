"""Polynomials, the cyclic shift and the secure filter. Pure arithmetic: no I/O, no keys."""
