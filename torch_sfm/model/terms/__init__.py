"""The boson's action, as a list of terms."""

from torch_sfm.model.terms.term import Term, TermSum

__all__ = ["Term", "TermSum"]
