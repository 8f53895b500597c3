"""One step of one lane, printed as C++, and a whole trajectory compiled as one kernel for a CPU or a GPU."""
