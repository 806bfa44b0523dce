"""DreamDB's content addresses."""

import base64

from blake3 import blake3


def hash_of(data: bytes) -> bytes:
    return b"\x1e" + blake3(data).digest()


def hash_text(address: bytes) -> str:
    return base64.b32encode(address).decode().rstrip("=").lower()
