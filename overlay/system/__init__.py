"""Small helpers for the operating system and asyncio, which know nothing of the overlay."""
