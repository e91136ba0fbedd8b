"""The options of an analysis."""

from dataclasses import dataclass

from torch_sfm.analysis.estimates.inverse_chi import Estimator, check_estimator
from torch_sfm.analysis.figures.style import STYLES
from torch_sfm.analysis.fits.exponents import Window, read_window
from torch_sfm.errors import require


@dataclass(frozen=True)
class FitSettings:
    """How runs are analysed.

    Args:
        omega_window: The (start, end) of the fit of Δ, which holds its start but not its end. None is the paper's.
        q_window: The same for the fit of zΔ.
        estimator: How χ⁻¹ is estimated: "plain", "identity", or "auto", which is the second if the run measured it.
        discard: How many samples to drop from the start of each chain.
        block_length: The samples in each block of a jackknife. None chooses it from τ_int.
        spectral_function: Whether to continue G to real frequencies, which needs the extra `spectra`.
        style: That of the figures: "report" for a screen, or "journal" for one column of a paper.
    """

    omega_window: Window | None = None
    q_window: Window | None = None
    estimator: Estimator = "auto"
    discard: int = 0
    block_length: float | None = None
    spectral_function: bool = False
    style: str = "report"

    def __post_init__(self) -> None:
        # Plain numbers can be stored with the results, which numpy's cannot.
        for name in ("omega_window", "q_window"):
            object.__setattr__(self, name, read_window(getattr(self, name)))
        object.__setattr__(self, "discard", int(self.discard))
        require(self.discard >= 0, f"--discard is {self.discard}: it must not be negative")
        require(self.block_length is None or self.block_length >= 1, "--block-length must be 1 or more")
        check_estimator(self.estimator)
        require(self.style in STYLES, f"the style is {self.style!r}: choose {' or '.join(STYLES)}")
