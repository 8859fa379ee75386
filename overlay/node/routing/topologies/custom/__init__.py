"""Runs a topology that is written as a class, as users write theirs."""
