"""Nested, correlated queries from a seed, and their comparison with DuckDB."""
