"""The master process: listeners, workers, upgrades, statistics, and the control link."""
