"""Models: the language they are typed in, their compiled `System`, model files and the built-in models."""
