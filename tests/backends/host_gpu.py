"""A stand-in for a GPU and its driver. The text, the layout, the packing and the launcher are the real ones."""

import ctypes
import hashlib
import shlex
import subprocess
from pathlib import Path

import jax

from fdejax._simulate.backends.generated import toolchain
from fdejax._simulate.backends.generated.cuda import Gpus
from fdejax._simulate.backends.generated.text import source_file

HERE = Path(__file__).parent


class HostGpu(Gpus):
    target = "fdejax_launch_on_host"

    def __init__(self, folder):
        self.folder = folder
        self.driver = toolchain.load(source_file("handler.h") + (HERE / "host_driver.cpp").read_text())
        super().__init__(jax.local_devices(backend="cpu"), self.driver)

    def architectures(self):
        return [90]

    def register(self, handler):
        self.driver.wrap(handler)
        jax.ffi.register_ffi_target(self.target, jax.ffi.pycapsule(self.driver.with_a_stream), platform="cpu")

    def images(self, source):
        """The driver takes the path of a library for an image. The first is for another GPU, and does not load."""
        library = self.folder / f"{hashlib.sha256(source.encode()).hexdigest()}.so"
        flags = ["-O1", "-std=c++17", "-fwrapv", "-w", "-shared", "-fPIC", "-pthread", "-xc++", "-", "-o", library]
        text = (HERE / "host_threads.h").read_text() + source
        if not library.exists():
            subprocess.run([*shlex.split(toolchain.compiler()), *flags], input=text, text=True, check=True)
        return [b"/no/such/image", bytes(library)]

    def last_launch(self):
        return {name: ctypes.c_int.in_dll(self.driver, f"last_{name}").value for name in ("blocks", "threads")}
