"""The language that models are typed in: text in, a `Formula` out."""
