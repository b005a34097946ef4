"""What a problem is: the base class, its parts, and one module for each structure."""
