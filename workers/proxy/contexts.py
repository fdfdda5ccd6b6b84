"""A proxy's TLS contexts. The master loads them, so that a bad file is found before any change."""

from core.settings import ProxySettings
from workers.tls import calling_context, serving_context


class Contexts:
    def __init__(self, settings: ProxySettings) -> None:
        self.clients = serving_context(settings) if settings.tls_addr else None
        calling = (
            calling_context(settings) if settings.backend_tls or settings.control_tls else None
        )
        self.servers = calling if settings.backend_tls else None
        self.control = calling if settings.control_tls else None
