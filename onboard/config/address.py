"""Network addresses in settings."""

import ipaddress
from urllib.parse import urlsplit


def host_and_port(text: str, key: str, default_port: int | None = None) -> tuple[str, int]:
    """Raises ValueError with the mend."""
    try:
        parts = urlsplit(f"//{text}")
        port = default_port if parts.port is None else parts.port
        if parts.hostname and port is not None and parts.netloc == text and "@" not in text:
            parts.hostname.encode("idna")
            return parts.hostname, port
    except ValueError:
        pass
    raise ValueError(f'{key} is {text!r}. Give a host and a port, such as "127.0.0.1:47001" or "[::1]:47001"')


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def reachable(host: str) -> str:
    """Where a client on this machine finds a server that listens on `host`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
