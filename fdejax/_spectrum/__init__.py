"""The roots of det T(s), T(s) = diag(s^α) - A - Σ B_k exp(-s τ_k): counts, crossings and places. Knows no model."""
