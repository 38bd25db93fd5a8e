"""Call one function of peers.R through rpy2. It runs as a script, in a process of its own.

The folder named on the command line holds the request and its arrays. The worker adds a file
called "started" once R is ready, and then the answer.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np


def _answer(folder: Path) -> dict[str, Any]:
    try:
        from rpy2 import robjects
    except Exception as error:  # Without a fitting R, rpy2 raises all manner of things.
        return {"import_error": f"{type(error).__name__}: {error}"}
    request = json.loads((folder / "request.json").read_text())
    robjects.r["source"](str(Path(__file__).with_name("peers.R")))
    versions = {name: robjects.r["version_of"](name)[0] for name in request["packages"]}
    if not request["function"] or not all(versions.values()):
        return {"versions": versions}

    arguments = {}
    with np.load(folder / "arrays.npz") as arrays:
        for name, array in arrays.items():
            vector = robjects.FloatVector(array.ravel(order="F").tolist())
            is_matrix = array.ndim == 2
            arguments[name] = robjects.r["matrix"](vector, len(array)) if is_matrix else vector
    (folder / "started").touch()
    result = robjects.r[request["function"]](**arguments)
    return {"versions": versions, **{name: list(value) for name, value in result.items()}}


if __name__ == "__main__":
    workspace = Path(sys.argv[1])
    (workspace / "answer.json").write_text(json.dumps(_answer(workspace)))
