"""A worker's connections to the Redis servers, shared or a client's own."""
