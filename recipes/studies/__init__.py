"""Case studies. `optlayers study NAME --out DIR` calls `run(DIR)` of the module NAME."""
