"""The benchmark of `echocancel serve`."""
