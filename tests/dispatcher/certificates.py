"""A certificate authority for one test module."""

import ipaddress
import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

LOOPBACK = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))


class Authority:
    def __init__(self, folder):
        self.folder, self.key, self.file = folder, ec.generate_private_key(ec.SECP256R1()), folder / "authority.pem"
        usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        self.file.write_bytes(self._sign("authority", self.key, 365, x509.BasicConstraints(True, 0), usage))

    def issue(self, name=LOOPBACK, days_left=1):
        """A certificate and its key, each in PEM form."""
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = self._sign("server", key, days_left, x509.SubjectAlternativeName([name]))
        return certificate.decode(), key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()

    def server(self, name=LOOPBACK, days_left=1, demands_client=False):
        file = self.folder / "server.pem"
        file.write_text("".join(self.issue(name, days_left)))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(file)
        if demands_client:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(self.file)
        return context

    def _sign(self, subject, key, days_left, *extensions):
        now = datetime.now(UTC)
        builder = (
            x509.CertificateBuilder()
            .issuer_name(x509.Name.from_rfc4514_string("CN=authority"))
            .subject_name(x509.Name.from_rfc4514_string(f"CN={subject}"))
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=9))
            .not_valid_after(now + timedelta(days=days_left))
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()), False)
        )
        for extension in extensions:
            builder = builder.add_extension(extension, True)
        return builder.sign(self.key, hashes.SHA256()).public_bytes(Encoding.PEM)
