"""Pure functions that upgrade what an older release stored. docs/files.md lists the steps."""
