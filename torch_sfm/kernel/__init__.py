"""The numerical core: the vertex applied to spinors in Fourier space, in C and in its torch twin."""
