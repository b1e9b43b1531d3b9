"""The same as `batfit-lab train`."""

import sys

from batfit_lab.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
