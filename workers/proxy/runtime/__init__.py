"""The event loop, and what runs on it. Nothing here knows about Redis."""
