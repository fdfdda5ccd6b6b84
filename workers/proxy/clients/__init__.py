"""A client's connection, from being accepted to being handed over."""
