"""The same as `torch-sfm one-loop`."""

import sys

from torch_sfm.cli import main

sys.exit(main(["one-loop", *sys.argv[1:]]))
