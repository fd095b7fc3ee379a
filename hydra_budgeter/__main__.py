"""Starts the command line, without the project's own modules in the way.

A hook runs in the user's project, whose PYTHONPATH may have a `queue.py` or a `typer.py`.
"""

import gc
import os
import sys

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main() -> None:
    own = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    named = os.environ.get("PYTHONPATH", "")
    added = named.split(os.pathsep) if named else []
    # `python -m` also puts the working folder first.
    added += ["."] if __name__ == "__main__" else []
    for folder in set(map(os.path.abspath, added)) - {own}:
        # Python has merged any repeats, so its own folders may be named too, and must stay.
        if folder in sys.path and not folder.startswith(
            (sys.prefix + "/lib", sys.base_prefix + "/lib")
        ):
            sys.path.remove(folder)
    # Looking for garbage among the imports, and again at the exit, takes a fifth of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from hydra_budgeter import cli

    try:
        cli.main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
