"""A private certificate authority, and a certificate from it for this machine."""

import datetime
import ipaddress
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def make(folder, host="localhost"):
    folder.mkdir(exist_ok=True)
    now = datetime.datetime.now(datetime.UTC)
    authority_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))

    def certificate(subject, subject_key, *extensions):
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={name}") for name in ("Test authority", subject))
        span = (now - datetime.timedelta(days=1), now + datetime.timedelta(days=1))
        builder = x509.CertificateBuilder(issuer, subject, subject_key.public_key(), x509.random_serial_number(), *span)
        builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(subject_key.public_key()), False)
        builder = builder.add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()), False
        )
        for extension in extensions:
            builder = builder.add_extension(extension, not isinstance(extension, x509.SubjectAlternativeName))
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    signs_certificates = x509.KeyUsage(*[False] * 5, True, True, False, False)
    names = x509.SubjectAlternativeName([x509.DNSName(host), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    files = SimpleNamespace(ca=folder / "ca.pem", certificate=folder / "certificate.pem", key=folder / "key.pem")
    files.ca.write_bytes(
        certificate("Test authority", authority_key, x509.BasicConstraints(True, None), signs_certificates)
    )
    files.certificate.write_bytes(certificate("localhost", key, names))
    files.key.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return files
