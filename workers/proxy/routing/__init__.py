"""Where a request goes, and when it may."""
