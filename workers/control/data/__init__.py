"""Work on the keys themselves: moving in from another Redis, analysis, backup and restore."""
