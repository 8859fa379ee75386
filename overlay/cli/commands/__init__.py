"""One module for each command, or for a few that act on the same thing."""
