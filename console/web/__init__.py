"""The config server over HTTP: the JSON API, the dashboard, metrics and health."""
