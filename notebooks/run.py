"""Execute the tutorials: python notebooks/run.py [--quick] [NAME ...]"""

import argparse
import os
import re
import sys
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
SHARED = FOLDER.parents[1] / "shared"  # Data that may not be redistributed.
# Two or more steps from the root, or a drive letter. Addresses, closing tags and fractions do not match.
ABSOLUTE_PATH = re.compile(r"(?<![\w./<)\]])/[\w.@+-]+/[\w.@+/-]+|\b[A-Za-z]:\\[\w\\.-]+")
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(notebook, quick):
    # With no folders of kernels to search, "python3" is this interpreter.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, km=manager, timeout=1800, record_timing=False, coalesce_streams=True, store_widget_state=False
    )
    # Jupyter's own backend must draw the figures, whatever the caller has chosen.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client.execute(cwd=str(FOLDER), env=environment | {"JFBAYES_QUICK": str(int(quick))}, cleanup_kc=True)
    notebook.metadata = nbformat.from_dict(METADATA)


def absolute_paths(notebook):
    texts = []
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            texts.append(output.get("text", ""))
            texts += [str(value) for kind, value in output.get("data", {}).items() if not kind.startswith("image/")]
    return sorted({path for text in texts for path in ABSOLUTE_PATH.findall(text)})


def run(path, quick):
    """Returns what went wrong, or None."""
    notebook = nbformat.read(path, as_version=4)
    try:
        execute(notebook, quick)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    if quick:
        return None
    if found := absolute_paths(notebook):
        return f"Not saved, because its outputs hold absolute paths: {', '.join(found)}"
    nbformat.write(notebook, path)
    return None


def main():
    parser = argparse.ArgumentParser(description="Execute the notebooks, and save them with their outputs.")
    parser.add_argument("--quick", action="store_true", help="use few draws and replicates, and save nothing")
    parser.add_argument("names", nargs="*", metavar="NAME", help="a name or its start, such as 01; by default all")
    arguments = parser.parse_args()

    available, chosen = sorted(FOLDER.glob("*.ipynb")), []
    for name in arguments.names:
        matches = [path for path in available if path.name.startswith(Path(name).name)]
        if not matches:
            parser.error(f"no notebook is called {name!r}. There are: {', '.join(path.stem for path in available)}")
        chosen += matches

    failed = False
    for path in dict.fromkeys(chosen or available):
        if "../../shared/" in path.read_text("utf-8") and not SHARED.is_dir():
            print(f"{path.stem}: skipped, since its data are not in the repository")
            continue
        start = time.perf_counter()
        problem = run(path, arguments.quick)
        print(f"{path.stem}: {'FAILED' if problem else 'ok'} in {time.perf_counter() - start:.0f} s", flush=True)
        if problem:
            print(problem, file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
