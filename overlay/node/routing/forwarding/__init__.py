"""Carries a request over the links to its destination, and the reply back."""
