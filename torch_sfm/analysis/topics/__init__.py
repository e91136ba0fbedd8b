"""The parts of a report, one file for each. Every Topic in this folder is found by itself."""
