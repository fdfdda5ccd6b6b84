"""Benchmarks. They run the product as a user would, and import none of it."""
