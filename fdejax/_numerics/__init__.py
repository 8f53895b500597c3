"""Small linear algebra, Newton's method and differentiation rules. Knows no model."""
