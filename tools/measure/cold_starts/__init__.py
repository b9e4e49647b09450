"""Opens `LiveCanceller` again and again, and listens for the echo of its greeting."""
