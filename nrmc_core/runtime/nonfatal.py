"""Work that improves or judges an image, and whose failure must not cost the image itself."""

from collections.abc import Iterator
from contextlib import contextmanager

from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, logger


@contextmanager
def nonfatal(what: str, journal: Journal) -> Iterator[None]:
    """A failure inside becomes a warning. Bad input is still refused."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        logger.debug("%s failed.", what, exc_info=True)
        journal.warn(Code.STEP_FAILED, f"{what} failed, and was left out ({type(error).__name__}: {error!s:.200}).")
