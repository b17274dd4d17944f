"""Linear algebra over lanes: vectors, sparse products, LDL' and small dense matrices."""
