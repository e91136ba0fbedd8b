"""The same as `torch-sfm analyze`."""

import sys

from torch_sfm.cli import main

sys.exit(main(["analyze", *sys.argv[1:]]))
