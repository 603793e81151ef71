"""From a jaxpr, by way of lazy arrays, to a graph of numbers."""
