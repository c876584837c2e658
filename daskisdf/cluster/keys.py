"""TLS keys for one run. Whoever holds them can run code as the user."""

import os
import shutil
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
    """Fresh keys in a folder of their own, which is deleted on exit."""
    try:
        keys, fresh = Keys(folder / "tls.crt", folder / "tls.key"), Security.temporary()
        _write_private(keys.certificate, fresh.tls_worker_cert)
        _write_private(keys.private, fresh.tls_worker_key)
        yield keys
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _write_private(path: Path, text: str) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        if path.stat().st_mode & 0o077:
            raise InputError(
                f"The file system of {path.parent} lets others read the run's TLS key. "
                "Set log_directory, or shared-temp-directory in jobqueue.yaml, to one on another."
            )
        file.write(text)
