"""Small linear algebra, Newton's method, continuation and differentiation rules. They know no model."""
