"""The console's commands, a file for each family. Importing this fills the table."""

from console.commands import admin, groups, moves, views

__all__ = ["admin", "groups", "moves", "views"]
