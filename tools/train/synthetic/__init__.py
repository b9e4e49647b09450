"""Makes synthetic calls out of recorded voices, rooms, noise and music."""
