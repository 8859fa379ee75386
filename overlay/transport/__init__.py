"""Sockets only: listening, dialling, and the links and walks that cross them."""
