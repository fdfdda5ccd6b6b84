"""Real servers, real proxies and a raw client, for tests that treat the product as a black box.

Only `core.version` is ever imported from the product, so its faults cannot hide in the checks.
"""
