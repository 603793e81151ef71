"""The derivatives of JAX problems: how they are stored, evaluated and compiled."""
