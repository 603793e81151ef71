"""What a result says for people: its message and its summary."""
