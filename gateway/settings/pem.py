"""Parsers for keys and certificates, in PEM form as people paste it. Each returns clean PEM text."""

import base64
import re
from collections.abc import Callable

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from gateway.providers.signatures import from_base64

_WHERE = "in PEM form, or name its file in the same setting with _FILE at the end"


def certificates(value: object) -> str:
    blocks = _blocks(value, "CERTIFICATE")
    if not blocks:
        raise ValueError(f"it holds no certificate; write one {_WHERE}")
    for number, block in enumerate(blocks, 1):
        try:
            x509.load_pem_x509_certificate(block.encode())
        except (ValueError, x509.InvalidVersion):
            raise ValueError(f"certificate number {number} is damaged or cut short; copy it again") from None
    return "".join(blocks)


def any_private_key(value: object) -> str:
    blocks = _blocks(value, "[A-Z ]*PRIVATE KEY")
    if len(blocks) != 1:
        raise ValueError(f"it holds {'more than one' if blocks else 'no'} private key; write one {_WHERE}")
    if re.search("BEGIN ENCRYPTED|Proc-Type:", str(value)):
        raise ValueError("the key has a passphrase; remove it with `openssl pkey`")
    try:
        _load_key(blocks[0])
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError("the private key is damaged or of an unknown kind; copy it again") from None
    return blocks[0]


def private_key(description: str, *kinds: type) -> Callable[[object], str]:
    def parse(value: object) -> str:
        advice = f"write an unencrypted {description} private key in PEM form"
        try:
            key = any_private_key(value)
        except ValueError:
            raise ValueError(advice) from None
        if not isinstance(_load_key(key), kinds):
            raise ValueError(advice)
        return key

    return parse


def identity(value: object) -> str:
    """A certificate, any that issued it, and its key."""
    chain, key = certificates(value), any_private_key(value)
    if not belong_together(chain, key):
        raise ValueError("the key is not that of the first certificate; put the key's own certificate first")
    return chain + key


def belong_together(chain: str, key: str) -> bool:
    try:
        return x509.load_pem_x509_certificates(chain.encode())[0].public_key() == _load_key(key).public_key()
    except (ValueError, UnsupportedAlgorithm):
        return False


def _load_key(block: str) -> PrivateKeyTypes:
    # Whoever uses an RSA key checks its numbers on loading it. Once is enough: it takes 0.3 s.
    return serialization.load_pem_private_key(block.encode(), None, unsafe_skip_rsa_key_validation=True)


def _blocks(value: object, label: str) -> list[str]:
    """Each block of that kind. One that is cut short or is not base64 comes back empty, and so fails to load."""
    # Newlines reach us as they are, as \n escapes, or as spaces from an unquoted shell variable.
    flat = re.sub(r"\\+[rn]", " ", value) if isinstance(value, str) else ""
    blocks = []
    for name, content, end in re.findall(rf"-----BEGIN ({label})-----([^-]*)(-----END \1-----)?", flat):
        der = (end and from_base64("".join(content.split()))) or b""
        lines = re.sub("(.{1,64})", "\\1\n", base64.b64encode(der).decode())
        blocks.append(f"-----BEGIN {name}-----\n{lines}-----END {name}-----\n")
    return blocks
