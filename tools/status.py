"""The same as `torch-sfm status`."""

import sys

from torch_sfm.cli import main

sys.exit(main(["status", *sys.argv[1:]]))
