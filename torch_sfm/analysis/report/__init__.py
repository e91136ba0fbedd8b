"""Shows what the estimates and the fits give: as text, as a web page and as files."""
