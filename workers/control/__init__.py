"""The config server. docs/architecture.md explains how it changes the routes."""
