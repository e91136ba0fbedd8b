"""The same as `torch-sfm pack`."""

import sys

from torch_sfm.cli import main

sys.exit(main(["pack", *sys.argv[1:]]))
