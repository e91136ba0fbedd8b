"""The same as `torch-sfm sample`."""

import sys

from torch_sfm.cli import main

sys.exit(main(["sample", *sys.argv[1:]]))
