"""Ready-made games. Each module has builders that return a `Game`."""
