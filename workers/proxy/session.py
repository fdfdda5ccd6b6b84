"""What a client has told the proxy about itself."""

from dataclasses import dataclass


@dataclass(slots=True)
class Session:
    id: int
    opened_at: int
    authenticated: bool
    protocol: int = 2
    database: int = 0
    name: bytes = b""
    library_name: bytes = b""
    library_version: bytes = b""
