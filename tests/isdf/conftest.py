import pytest

from daskisdf.parallel.execution import one_blas_thread


@pytest.fixture(autouse=True)
def _one_blas_thread():
    """On matrices this small, more threads only spin."""
    with one_blas_thread():
        yield
