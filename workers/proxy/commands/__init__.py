"""What the proxy does for each command that is more than one key on an open slot."""
