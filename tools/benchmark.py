"""The same as `torch-sfm benchmark`."""

import sys

from torch_sfm.cli import main

sys.exit(main(["benchmark", *sys.argv[1:]]))
