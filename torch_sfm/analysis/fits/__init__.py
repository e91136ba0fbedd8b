"""The fits, as pure functions of ensembles or of plain arrays. The report only shows their results."""
