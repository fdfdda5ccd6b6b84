"""The data plane. docs/architecture.md draws the way of a request."""
