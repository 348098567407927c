"""The public functions and classes, which the package's top level hands out. Once released, they only ever gain."""
