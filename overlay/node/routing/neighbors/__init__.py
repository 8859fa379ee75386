"""The peers that this one is linked to: their table, their links, and whether they are alive."""
