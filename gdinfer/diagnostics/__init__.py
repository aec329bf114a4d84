"""Checks, made inside the compiled run, for the ways in which inference would fail silently."""
