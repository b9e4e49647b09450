"""Builds the sdist and a wheel for each system, and inspects what it has built."""
