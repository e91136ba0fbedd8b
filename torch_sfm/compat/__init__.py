"""Pure functions that upgrade what an older release stored. docs/upgrading.md says what users notice."""
