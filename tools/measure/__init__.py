"""Measures echocancel: quality beside its peers, speed, the paper's figures and the soak."""
