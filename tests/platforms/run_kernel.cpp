// Loads a kernel, as Python would on this system, and runs it on words from a file.
// Arguments: the library, the file to read, the file to write, the groups, and the shared, own and output words.

#include <stdio.h>
#include <stdlib.h>

#ifdef _WIN32
#include <windows.h>
#define OPEN(path) LoadLibraryA(path)
#define FIND GetProcAddress
#else
#include <dlfcn.h>
#define OPEN(path) dlopen(path, RTLD_NOW)
#define FIND dlsym
#endif

int main(int, char** arguments) {
  const int groups = atoi(arguments[4]), shared = atoi(arguments[5]), own = atoi(arguments[6]), out = atoi(arguments[7]);
  const auto library = OPEN(arguments[1]);
  if (!library || !FIND(library, "fdejax_handler")) return 2;
  double* words = (double*)malloc(8 * (shared + own + out));
  int stop = 0, busy = 0;
  fread(words, 8, shared + own, fopen(arguments[2], "rb"));
  ((void (*)(int*, int*))FIND(library, "fdejax_connect"))(&stop, &busy);
  const auto run = (bool (*)(double*, double*, double*, int))FIND(library, "fdejax_run");
  if (!run(words, words + shared, words + shared + own, groups)) return 3;
  fwrite(words + shared + own, 8, out, fopen(arguments[3], "wb"));
}
