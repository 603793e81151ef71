"""The filter line-search barrier method, as pure functions that either engine runs."""
