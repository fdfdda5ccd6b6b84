from console.commands import (
    admin,
    archive,
    check,
    groups,
    load,
    mirror,
    moves,
    pins,
    recovery,
    requests,
    views,
)

__all__ = [
    "admin",
    "archive",
    "check",
    "groups",
    "load",
    "mirror",
    "moves",
    "pins",
    "recovery",
    "requests",
    "views",
]
