"""A certificate authority for one test, made with openssl."""

import ssl
import subprocess

from tests.support.ports import HOST
from tests.support.tools import require_tool


class Authority:
    """`file` is its certificate. What it issues is one file, with the key and the certificate."""

    def __init__(self, directory, name="ca"):
        self._directory = directory
        self.file = self._make(name)

    def issue(self, name, address=HOST):
        return self._make(
            name,
            *("-CA", self.file, "-CAkey", self.file),
            *("-addext", f"subjectAltName=IP:{address}"),
            *("-addext", "basicConstraints=CA:FALSE"),
        )

    def _make(self, name, *options):
        command = [require_tool("openssl"), "req", "-x509", "-nodes", "-subj", f"/CN={name}"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-keyout", "-"]
        made = subprocess.run([*command, *key, *options], capture_output=True, check=True)
        (path := self._directory / f"{name}.pem").write_bytes(made.stdout)
        return str(path)


def client_context(authority, certificate=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(authority)
    if certificate:
        context.load_cert_chain(certificate)
    return context
