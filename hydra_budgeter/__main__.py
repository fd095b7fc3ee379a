"""Starts the command line, without the project's own modules in the way.

A hook runs in the user's project, whose PYTHONPATH may have a `queue.py` or a `typer.py`.
"""

import os
import sys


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
    from hydra_budgeter import cli

    cli.main()


if __name__ == "__main__":
    main()
