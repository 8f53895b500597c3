"""The `fdejax` command, which reads arguments and study files, and writes reports and result files."""
