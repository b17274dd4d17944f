"""One call of a layer: its inputs, its limits, its failure policy, and what is stored of it."""
