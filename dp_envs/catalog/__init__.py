"""The models, one per file. A file added here registers itself through `@model`."""
