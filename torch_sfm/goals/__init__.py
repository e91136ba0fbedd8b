"""run.until: goals for the errors of a run, and the rule that stops it when they are met."""
