"""A stand-in for a GPU and its driver. The text, the layout, the packing and the launcher are the real ones."""

import ctypes
import hashlib
import itertools
from pathlib import Path

import jax

from fdejax._simulate.backends.generated import toolchain
from fdejax._simulate.backends.generated.cuda import Gpus
from fdejax._simulate.backends.generated.text import source_file

HERE = Path(__file__).parent
_numbers = itertools.count()


class HostGpu(Gpus):
    """Each is like a new process. `miscompiled` changes a kernel's text on its way to the GPU."""

    def __init__(self, folder, kinds=("host GPU",), miscompiled=lambda source: source):
        self.folder, self.sources, self._kinds, self._miscompiled = folder, [], kinds, miscompiled
        self.target = f"fdejax_launch_on_host_{next(_numbers)}"
        self.driver = toolchain.load(source_file("handler.h") + (HERE / "host_driver.cpp").read_text())
        super().__init__(jax.local_devices(backend="cpu"), self.driver)

    def architectures(self):
        return [90]

    def kinds(self):
        return dict(enumerate(self._kinds))

    def register(self, handler):
        self.driver.wrap(handler)
        jax.ffi.register_ffi_target(self.target, jax.ffi.pycapsule(self.driver.with_a_stream), platform="cpu")

    def images(self, source):
        """The driver takes the path of a library for an image. The first is for another GPU, and does not load."""
        self.sources.append(source)
        text = (HERE / "host_threads.h").read_text() + self._miscompiled(source)
        library = self.folder / f"{hashlib.sha256(text.encode()).hexdigest()}.so"
        if not library.exists():
            # With no fused products it rounds unlike the CPU's kernel, as a real GPU does.
            flags = ("-O1", "-std=c++17", "-fwrapv", "-ffp-contract=off", "-w", "-shared", "-fPIC", "-pthread")
            library.write_bytes(toolchain.compiler()._replace(flags=flags).build(text))
        return [b"/no/such/image", bytes(library)]

    def word(self, name):
        """One of the driver's variables."""
        return ctypes.c_int.in_dll(self.driver, name)

    def last_launch(self):
        return {name: self.word(f"last_{name}").value for name in ("blocks", "threads")}
