"""All that knows JAX's internals: traced programs, and their rewrites."""
