"""Random models, each answered by fdejax and by code that shares nothing with it. docs/audit.md describes the whole."""
