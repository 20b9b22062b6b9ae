"""What a user's path means, wherever a file is read or written."""

import os
from pathlib import Path


def located(path: str | os.PathLike, folder: str | os.PathLike = "") -> Path:
    """A leading ~ is the home folder, and any other relative path starts from `folder`."""
    # Path.expanduser raises on a name such as ~draft.csv, which is no one's home.
    return Path(*map(os.path.expanduser, (str(folder), str(Path(path)))))
