"""The limits on what is accepted. Each lies far above any real use, and docs/recipes.md lists them.

They are checked before anything is allocated, so that a slip of the finger gets a message within seconds.
"""

LARGEST_NUMBER = 1e12  # of a model's parameter, or of its inverse; a square of it still fits single precision
MOST_FLAVORS = 10_000
MOST_SITES = 10**9  # in space and time together; one field of that size takes 24 GB
MOST_MAP_SITES = 512**2  # in one slice, with a map or disorder; each run stores its maps as text
MOST_NOISE_VECTORS = 10_000  # on one field; each takes a solve or more
MOST_TRAJECTORIES = 10**12
LARGEST_TEXT_FILE = 32 * 2**20  # bytes of a map
