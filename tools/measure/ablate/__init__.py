"""Shows that each mechanism of the room engine has a test which fails without it."""
