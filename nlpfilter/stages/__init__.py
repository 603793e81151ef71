"""Problems in stages, on a chain or a scenario tree: their model and their linear algebra."""
