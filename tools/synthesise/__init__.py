"""Makes synthetic speech, and the sample calls."""
