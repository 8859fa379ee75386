"""This code beside release 0.2.0."""
