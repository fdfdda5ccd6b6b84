"""The console's commands, a file for each family. Importing this fills the table."""

from console.commands import admin, archive, groups, mirror, moves, views

__all__ = ["admin", "archive", "groups", "mirror", "moves", "views"]
