"""Settings, the choice of engine, and how gradients flow."""
