"""Report what the bridge can find, and how to install the rest."""

import sys
from importlib import metadata

from r_bridge import RError, r_script
from r_bridge._session import installed
from r_bridge._setup import PACKAGES, has_shared_python, install_command, r_version


def main() -> int:
    """Print the report. The exit status is 1 if R cannot be reached."""
    print(f"{'pymfb':<13}{metadata.version('pymfb')}")
    try:
        versions = installed()
    except RError as error:
        print(error)
        return 1
    print(f"{'R':<13}{r_version()}\n{'rpy2':<13}{metadata.version('rpy2')}")
    for name, purpose in PACKAGES.items():
        print(f"{name:<13}{versions[name] or f'missing ({purpose}): {install_command(name)}'}")
    print(f"To call pymfb from R: source({r_script()!r})")
    if not has_shared_python():
        print(
            "That needs Python's shared library, which this build lacks. Install it (in conda, "
            "the package libpython), or use a Python that was built with --enable-shared."
        )
    return 0


if __name__ == "__main__":
    sys.exit(main())
