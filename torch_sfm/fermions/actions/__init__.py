"""The ways in which det D can enter a chain, with one file for each action or kind of pseudofermion."""
