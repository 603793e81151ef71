"""The phases that lower the violation when no step is acceptable."""
