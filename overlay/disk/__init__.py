"""A peer's data directory: its identity, its contacts, and its values in SQLite."""
