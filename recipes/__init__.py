"""Lightning recipes, case studies and the `optlayers` command."""
