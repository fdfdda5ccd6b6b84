"""What operators touch: one table of commands, and the ways to reach it."""
