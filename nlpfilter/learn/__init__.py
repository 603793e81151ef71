"""Control laws and decision rules, fitted to the answers of many solves."""

__all__: list[str] = []
