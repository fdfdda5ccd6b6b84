"""Values and rules shared by every process. No sockets, no processes."""
