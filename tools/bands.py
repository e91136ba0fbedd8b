"""The same as `torch-sfm bands`."""

import sys

from torch_sfm.cli import main

sys.exit(main(["bands", *sys.argv[1:]]))
