"""The roots of a large factor of det T, found by LAPACK on the host, in blocks as small as the matrices allow."""
