"""From runs on disk to numbers and figures."""
