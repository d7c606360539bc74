"""The types that pass between the stages, and the few services that every stage uses."""
