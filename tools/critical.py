"""The same as `torch-sfm critical`."""

import sys

from torch_sfm.cli import main

sys.exit(main(["critical", *sys.argv[1:]]))
