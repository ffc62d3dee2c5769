"""Track what a user's measures and figures import and read, as a worker does for a method."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rmbc.io.files import UserError
from rmbc.study import user_code
from rmbc.study.cache import import_tracker, journal
from rmbc.study.cache.fingerprint import libraries_of
from rmbc.study.design import Study
from rmbc.study.types import Method

# Gives a context in which the files that a function reads are tracked.
Reading = Callable[[], contextlib.AbstractContextManager[None]]


@contextlib.contextmanager
def tracking(study: Study, functions: list[Method], key: str) -> Iterator[Reading]:
    """Load the functions that a configuration key names, and record their imports at the end.

    They share a process, in which a file is imported once, so each is given the imports of all.
    """
    if not functions:
        yield contextlib.nullcontext
        return
    user_code.forget()  # their trial may have imported those files already
    # Our own code goes on importing parts of the libraries that it uses.
    ours = {name for module in list(sys.modules) for name in libraries_of(module)}
    try:
        tracker = import_tracker.ImportTracker(functions, journal.all_fits(study.outdir))
        with tracker.loading():
            with tracker.reading():  # before a generator in the same file can load it unseen
                for each in functions:
                    user_code.load(each.definition["function"])
            yield tracker.reading
        found = tracker.new_imports().items()
        imported = {k: v for k, v in found if k not in ours and not k.startswith("builtin:")}
        for each in functions:
            folder = journal.fits_folder(study.outdir, each)
            import_tracker.ImportRecord(folder, each.name).add(imported)
    except import_tracker.CodeChanged as error:
        raise UserError(f"{key}: {error.what} changed after the run began. Run again.") from None
