"""The fermion matrix in the scaled form 1 + E that the fast actions use, with a file for each kind of coupling."""
