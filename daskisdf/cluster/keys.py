"""TLS keys for one run. Whoever holds them can run code as the user."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from distributed import Security

from daskisdf.errors import InputError


@dataclass(frozen=True)
class Keys:
    """A self-signed certificate that every party both presents and trusts."""

    certificate: Path
    private: Path

    @property
    def security(self) -> Security:
        files = {"cert": str(self.certificate), "key": str(self.private)}
        roles = ("client", "scheduler", "worker")
        paths = {f"tls_{role}_{kind}": path for role in roles for kind, path in files.items()}
        return Security(require_encryption=True, tls_ca_file=files["cert"], **paths)


@contextmanager
def temporary_keys(folder: Path) -> Iterator[Keys]:
    keys, fresh = Keys(folder / "tls.crt", folder / "tls.key"), Security.temporary()
    try:
        _write_private(keys.certificate, fresh.tls_worker_cert)
        _write_private(keys.private, fresh.tls_worker_key)
        yield keys
    finally:
        keys.certificate.unlink(missing_ok=True)
        keys.private.unlink(missing_ok=True)


def _write_private(path: Path, text: str) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        if path.stat().st_mode & 0o077:
            raise InputError(
                f"The file system of {path.parent} lets others read the run's TLS key. "
                "Set log_directory to a folder on another."
            )
        file.write(text)
