"""Local and global sensitivity of any point function."""
