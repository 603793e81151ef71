"""Problems as users state them, and their flat form with derivatives."""
